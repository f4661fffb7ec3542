"""Running trials: `worker.py` runs one, and `driver.py` runs them all through Tune."""
