"""What must not kill a trial, and what a dead one is said to have died of."""

from tuning.sweeps.running.crash_counts import last_crash
from tuning.sweeps.running.trainable import Gauges

# Shortened from Tune's error.txt.
RAISED = """\
Failure # 1 (occurred at 2026-12-24_22-24-41)
\x1b[36mray::myp_n3_s0()\x1b[39m (pid=4552, ip=127.0.0.1)
  File "python/ray/includes/metric.pxi", line 44, in ray._raylet.Metric.record
UnicodeEncodeError: 'ascii' codec can't encode character
"""
KILLED = """\
Failure # 2 (occurred at 2026-12-24_22-24-51)
The actor died unexpectedly before finishing this task.
The actor is dead because its worker process has died. Worker exit type: SYSTEM_ERROR
"""


def test_rays_gauges_take_names_in_any_script(monkeypatch):
    monkeypatch.setattr(Gauges, "_repeat", lambda self: None)
    for sweep, trial in (("étude", "myp_n3_s0"), ("study", "日本_n3_s0")):
        Gauges(sweep).show(trial, {"steps": 1})


def test_the_last_failure_is_the_cause_and_only_a_silent_death_suggests_memory(tmp_path):
    log = tmp_path / "error.txt"
    log.write_text(KILLED + RAISED)
    crash = last_crash(str(log))
    assert crash["error"].endswith("row: UnicodeEncodeError: 'ascii' codec can't encode character")
    assert crash["traceback"].startswith("ray::myp_n3_s0() (pid")
    log.write_text(RAISED + KILLED)
    assert "memory. Ray says: The actor is dead because" in last_crash(str(log))["error"]
    assert last_crash(None)["error"].endswith("it may be out of memory")
