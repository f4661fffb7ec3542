"""Taxi pricing and dispatch. `declaration.py` lists the methods, and `settings.py` their settings.

`relaxation` gives upper bounds and zone values: the value of an idle taxi in each zone and step.
`control` turns zone values into prices and orders. `planners` take them from a relaxation, and
`agent` learns corrections to them. `baselines` use none.

Shapes: B episodes, T steps, L steps ahead, M zones, K types, R = K M rows (a type in a zone),
J jobs (a destination and a rider's age), A = J + M actions and H spans of arrival time.
"""
