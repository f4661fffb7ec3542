"""A sweep's results as a page, tables and figures, without torch or Ray. Start at `page.py`."""
