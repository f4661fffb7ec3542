"""Taxi pricing and dispatch."""
