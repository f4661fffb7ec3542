"""A city's zones, and which zone a point is in. Start at `zone_map.py`."""
