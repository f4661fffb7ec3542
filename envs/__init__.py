"""The problems: their count-space models, scenarios, fairness measures and calibration."""
