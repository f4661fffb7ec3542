"""Taxi pricing and dispatch. Start at `model.py`; `calibration` makes a city from trip data."""
