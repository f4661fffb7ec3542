"""Maximising a welfare of the types, by way of weights on their rewards.

`program.py` states the problem. `cutting_planes.py` and `dual_ascent.py` find the weights, and
`mixture.py` randomises between the policies that they give.
"""
