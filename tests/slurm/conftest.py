"""A real two-node Slurm on this machine, brought up by the script that LOCAL_SLURM names."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.slurm.harness import Slurm


@pytest.fixture(scope="session")
def slurm():
    if not os.environ.get("LOCAL_SLURM"):
        pytest.skip("set LOCAL_SLURM to a script that runs a two-node Slurm")
    script = Path(os.environ["LOCAL_SLURM"]).absolute()
    # Short, for Slurm's sockets.
    root = Path(tempfile.mkdtemp(prefix="slurm-", dir="/tmp"))
    root.chmod(0o755)
    (root / "work").mkdir()
    environment = {
        **os.environ,
        "STATE": str(root / "state"),
        "VENV": sys.prefix,
        "SHARE_RW": f"{root / 'work'} {Path(__file__).parents[2]}",
    }
    subprocess.run([script, "up"], env=environment, check=True)
    try:
        yield Slurm(script, environment, root / "work")
    finally:
        subprocess.run([script, "down"], env=environment, check=True)
        if not os.environ.get("KEEP_SLURM_FILES"):
            shutil.rmtree(root)
