"""What taxi methods need under RLlib's own algorithms."""

#: RLlib has one value and one advantage for each step, and per-zone credit has one for each zone.
SETTINGS = {"cp-direct": {"credit": "global"}}
