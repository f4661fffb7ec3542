"""Reading users' documents and tables, and writing our own files safely. It knows no problem.

Tables start at `tables.py`; `cells.py` and `times.py` parse their columns.
"""
