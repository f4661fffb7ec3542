"""The methods and bounds of tabular problems. `declaration.py` lists them.

`exact/` solves small fleets, `relaxation.py` bounds any, `control/` holds the untrained methods and
`agents/` the trained ones. `weighting.py` and `estimation.py` adapt a method to a welfare of types.
"""
