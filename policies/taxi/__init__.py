"""Pricing and dispatch. `declaration.py` lists the methods.

`relaxation` gives upper bounds and the value of a taxi in each zone and step. `control` turns such
zone values into prices and orders. `planners` take them from a relaxation, and `agent` learns
corrections to them. `baselines` use none.
"""
