"""The problems, as simulators in count space. Nothing here imports torch or Ray.

Start at `core/model.py`. `problems.py` lists the kinds of problem, and each family of them has a
folder: `tabular`, `taxi` and `simulator`.
"""

from envs.old_names import keep_old_names

keep_old_names()
