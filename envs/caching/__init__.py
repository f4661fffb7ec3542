"""Where compiled code and results are kept between processes, and when they are stale.

`kernels.py` has the decorator of compiled functions. `policies/core/cache.py` stores results.
"""
