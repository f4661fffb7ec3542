"""From a sweep file (`definition.py`) to trials (`plan.py`) in a folder (`freezing.py`)."""
