"""Exact optima and exact values of tabular problems."""
