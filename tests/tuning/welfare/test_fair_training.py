import json

import numpy as np
import pytest

import rl_platform
from envs.core.episodes import Episodes
from envs.core.model import Action, Noise
from envs.errors import InputError
from envs.scenarios.scenario import load_scenario
from policies.core.policy import DeterministicPolicy
from policies.problems import bounds_of
from policies.tabular.bounds import TabularBounds
from policies.welfare.measurement import Evaluator
from policies.welfare.mixture import StepMixture
from policies.welfare.selection import best_mixture
from tests.support.paths import ROOT
from tests.support.rich_city import rich_city
from tuning.runs.spec import plan_run
from tuning.trainer.run import Run

FIVE_GROUPS = ROOT / "tests" / "cases" / "five-groups.yaml"
SMALL = {"environments": 8, "rollout_steps": 8, "minibatch": 32}
CLINIC = {"fleet": 5, "discount": 0.8, "horizon": 40}
REFERENCES = [
    ("mrp-exponential", {0.9: 2, 0.6: 2}, {"nash": 13.4904, "maxmin": 12.0860}),
    ("mrp-quadratic", {0.95: 3, 0.5: 2}, {"nash": 15.9192, "maxmin": 13.1701}),
]


def complete(spec, folder):
    run = Run(spec, folder)
    while not run.trained:
        run.step()
    return run.finish()[0]


def small_run(scenario, method, steps=192):
    return plan_run(scenario, method, steps=steps, changes=SMALL, evaluation={"episodes": 4})


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    spec = small_run(load_scenario("clinic-two-groups", CLINIC), "cp-direct")
    folder = tmp_path_factory.mktemp("clinic")
    return spec, folder, complete(spec, folder)


def test_a_mixture_is_stored_evaluated_and_served_as_one_policy(clinic):
    spec, folder, result = clinic
    policy = Run(spec, folder).folder.load_policy()
    assert isinstance(policy, StepMixture)
    alone = max(bounds_of(spec.scenario).exact_objective(member) for member in policy.policies)
    assert alone < result["exact_objective"] > 0.99 * result["bound"]
    decider = rl_platform.load_policy(folder, seed=0)
    assert np.sum(decider.decide({"counts": [1, 1, 1, 0, 1, 1]})["counts"]) == 5


def test_damaged_chances_are_named(clinic, tmp_path):
    for file in clinic[1].glob("*.*"):
        (tmp_path / file.name).write_bytes(file.read_bytes())
    stored = json.loads((tmp_path / "policy.json").read_text())
    (tmp_path / "policy.json").write_text(json.dumps(stored | {"chances": [0.5, 0.2]}))
    with pytest.raises(InputError, match="chances: damaged"):
        rl_platform.load_policy(tmp_path)


@pytest.mark.parametrize(
    "method",
    ["cp-drl", *(pytest.param(slow, marks=pytest.mark.slow) for slow in ("v-drl", "taxi"))],
)
def test_a_resumed_run_ends_as_one_that_never_stopped(tmp_path, method):
    if method == "taxi":
        spec = small_run(rich_city(horizon=8, welfare="maxmin"), "cp-direct")
    else:
        spec = small_run(load_scenario("clinic-two-groups", CLINIC | {"horizon": 8}), method)
    complete(spec, tmp_path / "whole")
    stopped = Run(spec, tmp_path / "stopped")
    stopped.step(), stopped.checkpoint(), stopped.step(), stopped.close()
    complete(spec, tmp_path / "stopped")
    whole, resumed = (tmp_path / name / "policy.json" for name in ("whole", "stopped"))
    assert whole.read_text() == resumed.read_text()


class Helps(DeterministicPolicy):
    """Of the five groups, it gives all the help to one."""

    def __init__(self, group):
        self.rows = slice(2 * group, 2 * group + 2)

    def decide(self, state):
        counts = np.stack([state.counts, 0 * state.counts], axis=2)
        bad, good = state.counts[:, self.rows].T
        helped = np.column_stack([bad.clip(max=20), good.clip(max=(20 - bad).clip(min=0))])
        counts[:, self.rows] += helped[:, :, None] * [-1, 1]
        return Action(np.zeros(len(state), dtype=np.int64), counts)


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_of_groups_that_cannot_be_helped_does_not_decide_max_min(seed, monkeypatch):
    monkeypatch.delattr(TabularBounds, "type_values")  # So that the policies are simulated.
    scenario = load_scenario(FIVE_GROUPS, {"discount": 0.7})
    policies = [Helps(group) for group in range(5)]
    chances = best_mixture(Evaluator(scenario, (seed, 0, 0, 1), episodes=16), policies)
    assert chances[:3].min() > 0.1 and not chances[3:].any()


@pytest.mark.slow
@pytest.mark.parametrize("welfare", ["maxmin", "nash"])
@pytest.mark.parametrize(("base", "counts", "optima"), REFERENCES)
def test_cp_direct_reaches_the_labelled_optimum(tmp_path, base, counts, optima, welfare):
    types = [{"name": p, "count": count, "stay_probability": p} for p, count in counts.items()]
    result = rl_platform.train(base, out=tmp_path, settings={"types": types, "welfare": welfare})
    assert result["exact_objective"] >= 0.99 * optima[welfare]


@pytest.mark.slow
def test_max_min_spends_nothing_on_groups_that_it_cannot_help(tmp_path):
    spec = plan_run(load_scenario(FIVE_GROUPS), "cp-direct", steps=8192, evaluation={"episodes": 4})
    complete(spec, tmp_path)
    policy, rng = Run(spec, tmp_path).folder.load_policy(), np.random.default_rng(0)
    episodes = Episodes(spec.scenario.model, Noise.from_seed(1), 50)
    for _ in range(40):
        episodes.step(action := policy.act(episodes.visible, rng))
        assert (action.counts[:, :6, 1].sum(axis=1) == 20).all()
