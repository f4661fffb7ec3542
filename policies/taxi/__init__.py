"""Policies for taxi pricing and dispatch."""
