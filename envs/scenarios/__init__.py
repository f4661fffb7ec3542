"""One instance of a problem (`scenario.py`), its contract tests and its Gymnasium form."""
