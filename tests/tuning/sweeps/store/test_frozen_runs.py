"""Users' code in sweeps, and trials that no later edit or default reaches."""

import json
import shutil
from dataclasses import replace

import pytest
import yaml

import rl_platform
from envs.errors import InputError
from tests.pins.test_stored_files import STORED
from tests.policies.core.test_own_methods import WORN
from tests.support.paths import ROOT
from tests.tuning.sweeps.store.test_folder import frozen, run
from tuning.runs.folder import RunFolder
from tuning.sweeps.planning.plan import plan_sweep
from tuning.sweeps.results.summary import result_rows
from tuning.sweeps.store.folder import State
from tuning.sweeps.store.frozen_runs import trial_spec
from tuning.sweeps.store.searches import SearchRecord

BASE = {"scenario": "mrp-quadratic", "settings": {"horizon": 20}, "evaluation": {"episodes": 30}}


@pytest.fixture
def study(tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "Rules.py").write_text(WORN)

    def plan(**keys):
        file = tmp_path / "own" / "study.yaml"
        file.write_text(yaml.safe_dump(BASE | {"methods": ["Rules.py:ReplaceWorn"]} | keys))
        return plan_sweep(file)

    return plan


def test_a_grid_tunes_a_frozen_rule_and_a_failure_stays_in_its_trial(study, tmp_path):
    keys = {"methods": ["Rules.py:ReplaceWorn", "whittle"], "grid": {"level": [1, 2, 7]}}
    folder = frozen(study(**keys), tmp_path / "out")
    shutil.rmtree(tmp_path / "own")
    for trial in folder.trials:
        run(folder, trial)
    [failed] = [status for status in folder.statuses() if status.state == State.FAILED]
    assert failed.trial.name == "ReplaceWorn_level=7_n5_s0"
    assert failed.progress.error.startswith("Rules.py: line 12: step 0: IndexError")
    results = rl_platform.load_results(folder.path).set_index("trial").objective_mean
    assert results["ReplaceWorn_level=2_n5_s0"] == results["whittle_n5_s0"]
    again = rl_platform.evaluate(folder.run_path(folder.trials[0]), episodes=30)
    assert again["objective"]["mean"] == results["ReplaceWorn_level=1_n5_s0"]


def test_a_rules_setting_keeps_a_name_that_scenarios_took_later(study, tmp_path):
    renamed = WORN.replace("level: int = 2):", "equity: int = 2):\n        level = equity")
    (tmp_path / "own" / "Rules.py").write_text(renamed)
    keys = {"methods": ["Rules.py:ReplaceWorn", "whittle"], "grid": {"equity": [1, 2]}}
    folder = frozen(study(**keys), tmp_path / "out")
    for trial in folder.trials:
        run(folder, trial)
    early, late, whittle = (row["objective"] for row in result_rows(folder))
    assert early != late == whittle


def test_a_sweeps_table_gives_the_scenarios_welfare(study, tmp_path):
    cabs = [{"name": "any", "count": 3}, {"name": "outer", "count": 3, "pickup_zones": [164]}]
    settings = {"horizon": 10, "types": cabs, "welfare": "maxmin"}
    plan = study(scenario="nyc-midtown", methods=["random"], settings=settings)
    folder = frozen(plan, tmp_path / "out")
    run(folder, folder.trials[0])
    [row], [result] = result_rows(folder), folder.statuses()[0].run.evaluations()
    worst = result["platform_value"] + min(result["types"].values())
    assert row["objective"] == pytest.approx(worst) and worst < result["objective"]["mean"]
    assert row["interval"] == pytest.approx(result["intervals"]["value"])


def test_code_may_be_corrected_until_it_has_given_a_result(study, tmp_path):
    file = tmp_path / "own" / "Rules.py"
    for source, state in [(WORN.replace("print", "prnit"), State.FAILED), (WORN, State.FINISHED)]:
        file.write_text(source)
        folder = frozen(study(), tmp_path / "out")
        run(folder, *folder.trials)
        assert folder.statuses()[0].state == state
    file.write_text(WORN + "# Edited.")
    with pytest.raises(InputError, match="the source of the method has been edited"):
        frozen(study(), folder.path)


def test_a_search_tunes_a_rule(study, tmp_path):
    search = {"samples": 6, "space": {"level": {"choice": [0, 2]}}}
    folder = frozen(study(search=search), tmp_path / "out")
    *candidates, final = folder.trials
    for trial in candidates:
        run(folder, trial)
    assert {trial.varied["level"] for trial in candidates} == {0, 2}
    assert SearchRecord(folder, final.search).decide()
    assert trial_spec(folder, final).agent.level == 2


def test_an_encoder_is_found_beside_the_file_and_frozen(study, tmp_path):
    (tmp_path / "own" / "nets.py").write_text(
        "import torch\n"
        + "".join(
            f"class {name}(torch.nn.Linear):\n"
            "    def __init__(self, nodes, edges, width): super().__init__(nodes, width)\n"
            "    def forward(self, x, edge_index, edge_attr): return super().forward(x)\n"
            for name in "AB"
        )
    )
    grid = {"encoder": [None, "nets.py:A", "nets.py:B"]}
    folder = frozen(study(scenario="nyc-midtown", methods=["cp-drl"], grid=grid), tmp_path / "out")
    shutil.rmtree(tmp_path / "own")
    encoders = [trial_spec(folder, trial).agent.encoder for trial in folder.trials]
    assert [code and code.name for code in encoders] == [None, "A", "B"]
    assert "torch.nn.Linear" not in folder.file.read_text()


def test_the_horizon_that_was_planned_is_the_one_that_runs(study, tmp_path):
    folder = frozen(study(settings={"discount": 0.99}), tmp_path / "out")
    horizon = trial_spec(folder, folder.trials[0]).scenario.settings.horizon
    assert horizon == folder.trials[0].settings["horizon"] > 300


def test_a_sweep_of_version_1_goes_on_and_grows_as_it_began(tmp_path):
    path = shutil.copytree(STORED, tmp_path / "sweep")
    before = json.loads((path / "sweep.json").read_text())["trials"]
    folder = frozen(plan_sweep(STORED.with_suffix(".yaml"), changes={"seeds": 2}), path)
    assert len(folder.trials) == 2 * len(before)
    for trial in folder.trials:
        began = folder.status(next(t for t in folder.trials if t.arm == trial.arm)).run.spec()
        assert trial_spec(folder, trial).flat() == began.flat() | {"seed": trial.seed}


def test_corrected_code_brings_its_own_defaults(study, tmp_path):
    for level, state in [(7, State.FAILED), (2, State.FINISHED)]:
        source = WORN.replace("level: int = 2", f"level: int = {level}")
        (tmp_path / "own" / "Rules.py").write_text(source)
        folder = frozen(study(), tmp_path / "out")
        run(folder, *folder.trials)
        assert folder.statuses()[0].state == state


def test_a_problem_module_may_be_corrected_until_it_has_given_a_result(study, tmp_path):
    source = (ROOT / "examples" / "charging.py").read_text()
    shutil.copy(ROOT / "examples" / "charging.yaml", tmp_path / "own")

    def freeze_with(comment):
        (tmp_path / "own" / "charging.py").write_text(source + comment)
        keys = {"scenario": "charging.yaml", "methods": ["random"]}
        return frozen(study(**keys), tmp_path / "out")

    freeze_with("")
    folder = freeze_with("# Corrected.")
    assert folder.scenario(*folder.trials).data["module"]["source"].endswith("# Corrected.")
    run(folder, *folder.trials)
    with pytest.raises(InputError, match="scenario data: was"):
        freeze_with("# Too late.")


def test_a_run_and_a_sweep_keep_the_same_defaults_of_an_earlier_release(study, tmp_path):
    folder = frozen(study(methods=["mlp"], steps=64), tmp_path / "out")
    now = trial_spec(folder, *folder.trials)
    then = replace(now, training=now.training.model_copy(update={"clip": 0.123}))
    alone = RunFolder(tmp_path / "run")
    alone.open_for(then)
    assert alone.defaults_then(now, given=[]) == {"clip": 0.123}
    assert alone.defaults_then(now, given=["clip"]) == {}

    body = json.loads(folder.file.read_text())
    body["trials"][0]["settings"]["clip"] = 0.123
    folder.file.write_text(json.dumps(body))
    grown = frozen(study(methods=["mlp"], steps=64, seeds=2), folder.path)
    assert [trial_spec(grown, trial).training.clip for trial in grown.trials] == [0.123] * 2
    with pytest.raises(InputError, match=r"clip: was 0\.123"):
        frozen(study(methods=["mlp"], steps=64, settings={"horizon": 20, "clip": 0.3}), folder.path)


def test_one_seeds_result_forbids_a_correction_for_all_and_nothing_is_written(study, tmp_path):
    folder = frozen(study(seeds=2), tmp_path / "out")
    done = folder.trials[1]
    run(folder, done)

    def files():
        return {path: path.read_bytes() for path in folder.path.rglob("*.json*")}

    before = files()
    (tmp_path / "own" / "Rules.py").write_text(WORN + "# Edited.")
    edited = study(seeds=2)
    with pytest.raises(InputError, match="has been edited"):
        frozen(edited, folder.path)
    [spec] = edited.arms[done.arm].specs[done.fleet]
    with pytest.raises(InputError, match="has been edited"):
        RunFolder(folder.run_path(done)).open_for(replace(spec, seed=done.seed))
    assert files() == before
