import os

import pytest

from tests.slurm.harness import local_slurm


@pytest.fixture(scope="session")
def slurm():
    if not os.environ.get("LOCAL_SLURM"):
        pytest.skip("set LOCAL_SLURM to a script that runs a two-node Slurm")
    with local_slurm() as cluster:
        yield cluster
