"""`chance`, a Lagrangian relaxation that keeps each zone's Poisson demand.

`search.py` finds zone values, and `certificate.py` proves the bound that they give.
"""
