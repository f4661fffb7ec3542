import numpy as np
import pytest
import torch

from envs.core.model import Noise
from envs.scenarios.scenario import load_scenario
from policies.agents.base import Trajectory, as_tensors
from policies.agents.storage import build_agent
from policies.core.rollout import mean_objective
from policies.problems import bounds_of
from tuning.ppo.algorithm import build_algorithm
from tuning.runs.spec import plan_run
from tuning.trainer.run import Run

SMALL = {"environments": 8, "rollout_steps": 8, "minibatch": 32, "horizon": 12}


def small_run(scenario, method, seed=0, steps=256, **changes):
    return plan_run(
        load_scenario(scenario),
        method,
        seed=seed,
        steps=steps,
        changes=SMALL | changes,
        evaluation={"episodes": 4},
    )


def complete(spec, folder):
    run = Run(spec, folder)
    while not run.trained:
        run.step()
    return run.finish()[0]


def weights(folder):
    return (folder / "policy.safetensors").read_bytes()


AGENTS = [
    ("mrp-exponential", "cp-drl", {"train_fleets": "2-5"}),
    ("mrp-quadratic", "v-drl", {}),
    ("clinic-outreach", "cp-direct", {}),
    ("clinic-outreach", "cp-drl", {}),
    ("nyc-midtown", "cp-drl", {"pricing": "origin"}),
    ("nyc-midtown", "mlp", {"pricing": "static", "static_price": 3}),
    ("nyc-midtown", "cp-alp", {}),
    ("nyc-midtown", "cp-direct", {"train_fleets": "20-40"}),
    ("nyc-midtown", "cp-direct", {"prior": False, "pricing": "uniform"}),
    ("nyc-midtown", "cp-direct", {"credit": "global", "likelihood": "gaussian"}),
]


@pytest.mark.parametrize(("scenario", "method", "changes"), AGENTS)
def test_a_resumed_run_ends_as_one_that_never_stopped(tmp_path, scenario, method, changes):
    spec = small_run(scenario, method, **changes)
    whole = complete(spec, tmp_path / "whole")

    stopped = Run(spec, tmp_path / "stopped")
    stopped.step(), stopped.checkpoint(), stopped.step(), stopped.close()
    (tmp_path / "stopped/checkpoints/9999999999.safetensors").write_bytes(b"half of a file")
    resumed = complete(spec, tmp_path / "stopped")

    assert weights(tmp_path / "stopped") == weights(tmp_path / "whole")
    assert resumed["objective"] == whole["objective"]
    assert [row["steps"] for row in stopped.folder.metrics()] == [64, 128, 192, 256]


@pytest.mark.parametrize(("scenario", "method", "changes"), AGENTS)
def test_the_learner_scores_the_draws_as_the_runner_did(scenario, method, changes):
    """With one minibatch and one epoch, every likelihood ratio must be 1."""
    spec = small_run(scenario, method, **changes, minibatch=64, epochs=1)
    algorithm = build_algorithm(spec)
    results = [algorithm.train() for _ in range(3)]
    algorithm.stop()
    assert max(result["kl"] for result in results) < 1e-6


def test_seeds_and_env_runners_have_their_own_streams(tmp_path):
    for seed in (0, 1):
        complete(small_run("mrp-exponential", "cp-direct", seed), tmp_path / str(seed))
    assert weights(tmp_path / "0") != weights(tmp_path / "1")

    algorithm = build_algorithm(small_run("nyc-midtown", "cp-drl"))

    def draws(iteration, slots):
        rollout = algorithm._local.sample(iteration=iteration, slots=np.array(slots), state=None)
        return rollout.columns["parameters"].tobytes(), rollout.columns["zones"][:2].tobytes()

    assert draws(0, [0, 1]) == draws(0, [0, 1])
    assert len({*draws(0, [0, 1]), *draws(0, [2, 3]), *draws(1, [0, 1])}) == 6
    algorithm.stop()


def test_the_gaussian_likelihood_is_torchs():
    spec, rng = small_run("nyc-midtown", "cp-drl"), np.random.default_rng(0)
    agent = build_agent(spec.scenario, spec.method, spec.agent)
    agent.log_std.data.uniform_(-2, 0)
    state = agent.model.reset(np.full(5, 30), Noise.from_seed(0))
    outputs = agent(as_tensors(agent.observe(state, rng)))
    draws = as_tensors(agent.explore(agent.infer(state, rng), state, rng)[1])
    law = torch.distributions.Normal(outputs["mean"], agent.log_std.exp())
    expected = law.log_prob(draws["parameters"]).sum(dim=1, keepdim=True)
    found, weights = agent.log_prob(outputs, draws), torch.arange(5.0)[:, None]
    assert torch.allclose(found, expected, atol=1e-3)
    for part in (agent.log_std, outputs["mean"]):
        slopes = [
            torch.autograd.grad(y, part, weights, retain_graph=True) for y in (found, expected)
        ]
        assert torch.allclose(slopes[0][0], slopes[1][0], atol=1e-3)


def test_value_targets_at_lambda_one_are_discounted_returns():
    spec = small_run("mrp-exponential", "cp-drl")
    rewards, values = np.random.default_rng(0).random((2, 4, 1))
    following = np.array([values[1], [0.0], values[3], [10.0]])
    trajectory = Trajectory({}, rewards, values, following, np.array([[0], [1], [0], [0]], bool))
    targets = build_agent(spec.scenario, spec.method, spec.agent).learning_targets(trajectory, 1)
    a, b, c, d = rewards[:, 0]
    returns = [a + 0.95 * b, b, c + 0.95 * d + 0.95**2 * 10, d + 0.95 * 10]
    assert targets["value_targets"][:, 0] == pytest.approx(returns)


def test_the_papers_preset_gives_the_critic_its_own_rate():
    spec = plan_run(load_scenario("mrp-exponential"), "cp-drl", changes={"preset": "paper"})
    algorithm = build_algorithm(spec)
    algorithm.train()
    [groups] = algorithm._on_learners(lambda learner: learner.get_optimizer().param_groups)
    assert [group["lr"] for group in groups] == [5e-4, 3e-4]
    assert {*groups[1]["params"]} == {*algorithm.agent().critic.parameters()}
    algorithm.stop()


@pytest.mark.parametrize(
    ("scenario", "method", "changes", "least"),
    [
        ("mrp-exponential", "cp-direct", {"prior": False}, 0.98),
        ("mrp-exponential", "cp-drl", {}, 0.9),
        ("nyc-midtown", "cp-direct", {"prior": False, "fleet": 10}, 0.665),
    ],
)
def test_training_learns(scenario, method, changes, least):
    quick = {"environments": 32, "rollout_steps": 16, "minibatch": 128}
    spec = plan_run(load_scenario(scenario), method, steps=25_000, changes=quick | changes)
    algorithm = build_algorithm(spec)
    taxis = spec.scenario.problem == "taxi"
    bound = (
        bounds_of(spec.scenario).upper_bounds()["fluid"]
        if taxis
        else bounds_of(spec.scenario).best().value
    )

    def share():
        policy, seed = algorithm.agent().policy(), np.random.SeedSequence(5)
        values = mean_objective(spec.scenario.model, policy, 256, seed)
        return values.mean() / bound

    untrained = share()
    for _ in range(algorithm.iterations):
        algorithm.train()
    assert untrained < least < share()
    algorithm.stop()
