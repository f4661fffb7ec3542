import pytest

from tests.slurm.harness import Job
from tests.support.tutorial import script

pytestmark = pytest.mark.slurm


def test_the_tutorial_ends_on_slurm(slurm):
    slurm.run("bash", "-c", script(on_slurm=True))
    job = Job(slurm, slurm.work / "runs/cluster", command=None)
    assert {status.state for status in job.folder.statuses()} == {"finished"}
    assert job.wait() == {"COMPLETED"}
    assert "cp-drl" in (job.path / "report/index.html").read_text()
