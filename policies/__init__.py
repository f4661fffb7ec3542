"""Whatever picks actions, and the bounds that it is measured against.

Start at `core/policy.py`. `problems.py` says which methods and bounds each family of problems has,
and `registry.py` finds a method by its name.
"""

import envs  # noqa: F401 (it makes the modules of earlier releases importable)
