"""Where a Slurm job starts: `python -m rl_platform.sweeps DIR`."""

import sys

from rl_platform.own_packages import load_first

if __name__ == "__main__":
    load_first()
    from rl_platform.sweeps.job import main

    sys.exit(main())
