"""Reading a sweep runs nothing of its author's, and copes with any bound or none."""

import json
import subprocess
import sys
from dataclasses import asdict, replace

import pytest

import rl_platform
from envs.user_code.code import Code
from rl_platform.reports.page import write_report
from tests.support.paths import ROOT
from tests.support.tiny_sweeps import machines, rows, sweep, text_of
from tuning.sweeps.results.summary import result_rows

CLINIC = (ROOT / "examples" / "clinic.py").read_text()
RULE = """
import numpy as np
from rl_platform import Action, Policy

class Wait(Policy):
    def __init__(self, scenario, bound: int = 2):
        self.actions = scenario.model.rules.shape[1]

    def act(self, state, rng):
        counts = np.zeros((*state.counts.shape, self.actions), dtype=np.int64)
        counts[:, :, 0] = state.counts
        return Action(np.zeros(len(state), dtype=np.int64), counts)
"""
READERS = """
import sys
import rl_platform
from rl_platform.cli.main import main

folder = sys.argv[1]
rl_platform.load_results(folder)
for command in (["status"], ["status", "--json"], ["status", "--watch"], ["report"]):
    sys.argv = ["rl-platform", *command, folder]
    try:
        main()
    except SystemExit as stop:
        assert not stop.code, command
"""


def test_a_grid_over_a_name_that_scenarios_took_later_stays_the_methods_own(tmp_path):
    (tmp_path / "rules.py").write_text(RULE.replace("bound", "equity"))
    folder = machines(tmp_path, methods=["rules.py:Wait", "myp"], grid={"equity": [0, 7]})
    results = rl_platform.load_results(folder.path)
    assert results["equity"].tolist() == [0, 7, 1]
    assert len(result_rows(folder)) == 3


def rewrite(folder, trial, change):
    file = folder.run_path(trial) / "evaluations.json"
    stored = json.loads(file.read_text())
    for evaluation in stored["evaluations"]:
        change(evaluation)
    file.write_text(json.dumps(stored))
    file.with_name("validation.json").unlink()


def test_reading_a_sweep_runs_none_of_its_code(tmp_path):
    marks = [tmp_path / "problem ran", tmp_path / "method ran"]
    for name, source, mark in zip(("clinic.py", "rules.py"), (CLINIC, RULE), marks, strict=True):
        (tmp_path / name).write_text(f"{source}\nopen({str(mark)!r}, 'w').close()\n")
    (tmp_path / "clinic.yaml").write_text("problem: python\nmodule: clinic.py\nclass: Clinic")
    own = {"method": "rules.py:Wait"}
    definition = {
        "scenario": "clinic.yaml",
        "methods": [own | {"settings": {"bound": 3}}, "myp"],
        "fleets": [2],
        "settings": {"horizon": 5},
        "evaluation": {"episodes": 4},
    }
    folder = sweep(tmp_path, definition)
    for mark in marks:
        mark.unlink()  # Running the sweep has left it.

    subprocess.run([sys.executable, "-c", READERS, folder.path], check=True, cwd=tmp_path)
    assert not any(mark.exists() for mark in marks)
    text = text_of(folder.path / "report" / "index.html")
    assert "2 of 2 trials finished" in text and "rules.py:Wait" in text and "bound=3" in text
    assert folder.trials[0].settings["method source"] not in text
    results = rl_platform.load_results(folder.path)
    assert results.setting_bound[0] == 3 != results.bound[0]


def test_frozen_code_is_shown_by_its_name(tmp_path):
    folder = machines(tmp_path, methods=["myp"])
    encoder = {"encoder": Code(file="nets.py", name="Mine", source="SOURCE").model_dump()}
    body = json.loads(folder.file.read_text())
    (trial,) = folder.trials
    settings = trial.settings | encoder
    body["trials"] = [asdict(replace(trial, varied=encoder, changes=encoder, settings=settings))]
    folder.file.write_text(json.dumps(body))
    text = text_of(write_report(folder.path))
    assert "myp, encoder=nets.py:Mine" in text and "SOURCE" not in text
    assert list(rl_platform.load_results(folder.path).encoder) == ["nets.py:Mine"]


def test_a_problem_with_no_bound_has_no_shares(tmp_path):
    folder = machines(tmp_path, methods=["myp", "random"], fleets=[2, 3])
    keys = "bound", "bound_kind", "bound_name", "share_of_bound", "exact_share_of_bound"
    for trial in folder.trials:
        rewrite(folder, trial, lambda result: result.update(dict.fromkeys(keys)))
    page = write_report(folder.path)
    assert "Leads random" in text_of(page) and "% of the" not in text_of(page)
    assert "share of bound" not in rows(page.parent / "tables" / "ranking-mrp-exponential.csv")[0]
    assert "bound" not in (page.parent / "figures" / "objective-mrp-exponential.svg").read_text()
    assert rl_platform.load_results(folder.path)[[*keys]].isna().all(axis=None)
    assert {row["share_of_bound"] for row in result_rows(folder)} == {None}


def test_old_and_new_results_are_shares_of_one_bound(tmp_path):
    folder = machines(tmp_path, methods=["myp", "random"], seeds=2)

    def recorded(value, name):
        def change(result):
            share = result["objective"]["mean"] / value
            result.update(bound=value, bound_kind="upper_bound", share_of_bound=share)
            del result["bound_name"]
            result.update({"bound_name": name} if name else {})

        return change

    for trial in folder.trials:
        newer = trial.name == "random_n3_s1"
        rewrite(folder, trial, recorded(20.0, "chance") if newer else recorded(40.0, None))
    results = rl_platform.load_results(folder.path)
    assert list(results.bound_name) == ["fluid", "fluid", "fluid", "chance"]
    expected = pytest.approx(list(results.groupby("method").objective_mean.mean() / 20))
    page = write_report(folder.path)
    table = rows(page.parent / "tables" / "ranking-mrp-exponential.csv")
    assert [float(row["share of bound"]) for row in table] == expected
    assert [row["share_of_bound"] for row in result_rows(folder)] == expected
    assert "of the chance bound" in text_of(page)
