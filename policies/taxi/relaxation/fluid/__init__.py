"""The fluid relaxation, in which demand equals its mean. Start at `optimum.py`."""
