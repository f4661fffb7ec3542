"""Maximising a welfare of the types, by way of weights on their rewards.

From a model: `program.py` puts the welfare into an LP, and `cutting_planes.py` needs only a solver
of the weighted problem.

From a policy's own values, as `measurement.py` gives them: `search.py` moves the weights by the
steps of `dual_ascent.py`, and `selection.py` finds the best `mixture.py` of the policies tried.
"""
