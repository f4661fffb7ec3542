import numpy as np
import pytest
import torch

from envs.core.model import Noise
from envs.errors import InputError
from envs.scenarios.scenario import load_scenario
from policies.agents.box import LogisticBox
from policies.agents.networks import InputScaling
from policies.agents.settings import PaperSettings
from policies.agents.storage import build_agent, load_agent, save_agent
from policies.core.rollout import mean_objective
from policies.sampler.parameters import SamplerParameters
from tuning.runs.spec import plan_run


def calibrated(name, method, **changes):
    spec = plan_run(load_scenario(name), method, changes=changes)
    agent = build_agent(spec.scenario, method, spec.agent)
    agent.calibrate(np.random.default_rng(0))
    return agent, spec


def first_action(agent):
    state = agent.model.reset(np.full(3, 30), Noise.from_seed(0))
    return agent.policy().act(state, np.random.default_rng(0))


@pytest.mark.parametrize("method", ["cp-drl", "mlp", "cp-alp"])
@pytest.mark.parametrize("pricing", ["od", "origin", "uniform", "static"])
def test_untrained_methods_quote_the_same_price_and_act_feasibly(method, pricing):
    changes = {"pricing": pricing, "static_price": 1 / 0.51, "horizon": 4}
    agent, _ = calibrated("nyc-midtown", method, **changes)
    assert first_action(agent).major == pytest.approx(1 / 0.51, abs=0.05)
    assert (mean_objective(agent.model, agent.policy(), 8, np.random.SeedSequence(0)) > 0).all()


def test_the_rank_does_not_average_the_price_noise_away():
    def prices(rank):
        scenario = load_scenario("nyc-midtown", {"price_rank": rank})
        box = LogisticBox(scenario, PaperSettings(price_noise=0.5), None)
        return scenario.model.major_action(box.point(draws))

    draws = np.random.default_rng(0).normal(size=(50, 8))
    factors = 1 / (1 + (10 * 0.51 - 1) * np.exp(-0.5 * draws))
    expected = 5 * (factors[:, :4, None] + factors[:, None, 4:])
    assert prices(1) == pytest.approx(expected, rel=1e-5)
    assert prices(10) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["nyc-midtown", "mrp-exponential"])
def test_a_logistic_box_reaches_every_corner_and_never_leaves(name):
    scenario = load_scenario(name, {"price_rank": 1} if "nyc" in name else {})
    sampler = SamplerParameters(scenario.model)
    box = LogisticBox(scenario, PaperSettings(), sampler)
    corners = np.random.default_rng(0).integers(2, size=(20, len(sampler.start)))
    draws = np.zeros((20, len(box.start)))
    draws[:, : corners.shape[1]] = 1000 * (2 * corners - 1)
    assert box.point(draws) == pytest.approx(corners, abs=1e-9)


def test_an_actions_common_draw_raises_its_priority_in_every_state():
    scenario = load_scenario("nyc-midtown")
    box = LogisticBox(scenario, PaperSettings(), SamplerParameters(scenario.model))
    draws = np.zeros((2, len(box.start)))
    draws[1, -3] = 1
    before, after = box.point(draws)
    assert (np.flatnonzero(after > before) - len(before) + 32).tolist() == [5, 13, 21, 29]


def test_scaled_inputs_are_standard_and_constant_ones_stay_finite():
    rng = np.random.default_rng(0)
    seen = {"small": rng.normal([1, 2], 0.001, (500, 2)), "fixed": np.full((500, 1), 0.3)}
    scaling = InputScaling(seen)
    scaling.fit([seen])
    scaled = scaling(seen)
    assert scaled["small"].mean(axis=0) == pytest.approx(0, abs=1e-3)
    assert scaled["small"].std() == pytest.approx(1, abs=1e-3)
    assert scaling(seen | {"fixed": np.ones((1, 1))})["fixed"] == pytest.approx(0.7)


def test_a_stored_policy_keeps_its_units_and_first_prices_in_another_scenario(tmp_path):
    agent, spec = calibrated("nyc-midtown", "cp-drl")
    torch.nn.init.normal_(agent.actor[-1].weight, std=0.1)
    save_agent(agent, "cp-drl", spec.agent, tmp_path)
    loaded = load_agent(tmp_path, spec.scenario.with_settings({"elasticity": 2}))
    for ours, theirs in zip(first_action(agent), first_action(loaded), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_mlp_refuses_a_graph_layer():
    with pytest.raises(InputError, match="conv: this method has no graph network"):
        plan_run(load_scenario("nyc-midtown"), "mlp", changes={"conv": "GATConv"})
