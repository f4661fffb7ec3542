"""A sweep that runs in this process, one report at a time, as an array task would run it."""

import json
from contextlib import suppress

import psutil
import pytest

from rl_platform.watching.hosting import page_folder
from tests.support.tiny_sweeps import TRAINING, machines
from tuning.sweeps.running.worker import TrialWorker

SCRIPT = "<script>alert(1)</script>[red]"


@pytest.fixture
def training(tmp_path):
    """The worker of the second trial, which has made the first of its four reports."""
    methods = ["myp", {"method": "cp-drl", "label": SCRIPT, "settings": TRAINING}, "oft"]
    folder = machines(tmp_path, slice(1), name=SCRIPT, methods=methods, steps=128)
    worker = TrialWorker(folder, folder.trials[1])
    worker.advance()
    worker.advance()
    yield worker
    worker.close()
    with suppress(FileNotFoundError, psutil.NoSuchProcess):
        record = json.loads((page_folder(folder.path) / "server.json").read_text())
        if (server := psutil.Process(record["pid"])).ppid() == psutil.Process().pid:
            server.kill()
            server.wait()
