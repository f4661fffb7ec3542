from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from envs.core.ranges import Ranges
from envs.errors import InfeasibleActionError, InputError
from envs.tabular import declaration
from rl_platform.gym import BoxActions, VectorBoxActions

pytestmark = pytest.mark.filterwarnings("ignore:.*(Box action|unwrapped version).*")

CASES = [
    ("rl_platform/MachineReplacement-v0", {"horizon": 6, "train_fleets": "2-5"}),
    ("rl_platform/Taxi-v0", {"horizon": 6, "fleet": 12}),
    ("rl_platform/Scenario-v0", {"horizon": 6, "scenario": "clinic-outreach"}),
]
every_environment = pytest.mark.parametrize(("name", "settings"), CASES)


@every_environment
def test_check_env_passes_with_counts_and_with_a_box(name, settings):
    check_env(gymnasium.make(name, **settings).unwrapped)
    check_env(BoxActions(gymnasium.make(name, **settings)))


@every_environment
@pytest.mark.parametrize("wrap", [lambda env: env, VectorBoxActions])
def test_the_batch_ends_restarts_and_follows_its_seed(name, settings, wrap):
    def play(seed):
        env = wrap(gymnasium.make_vec(name, num_envs=5, **settings))
        env.action_space.seed(0)
        assert env.reset(seed=seed)[0] in env.observation_space
        steps = [env.step(env.action_space.sample()) for _ in range(8)]
        assert all(step[0] in env.observation_space for step in steps)
        return steps

    steps = play(1)
    ending = 2 if "Taxi" in name else 3
    assert [step[ending].all() for step in steps] == [index == 5 for index in range(8)]
    assert not any(step[5 - ending].any() for step in steps)
    assert data_equivalence(steps, play(1), exact=True)
    assert not data_equivalence(steps, play(2))


def test_a_batch_of_one_is_the_single_environment():
    single = BoxActions(gymnasium.make("rl_platform/Taxi-v0"))
    batch = VectorBoxActions(gymnasium.make_vec("rl_platform/Taxi-v0", num_envs=1))
    single.reset(seed=3), batch.reset(seed=3)
    rewards = []
    for action in np.random.default_rng(0).random((20, *single.action_space.shape)):
        _, reward, _, _, info = single.step(action)
        assert reward == batch.step(action[None])[1][0]
        assert reward * (4.5 + 2.17 * 2 * 10 - 0.54 * 2) == pytest.approx(sum(info.values()))
        rewards.append(reward)
    assert any(rewards)


def test_infeasible_actions_are_errors_and_change_nothing():
    env = gymnasium.make("rl_platform/MachineReplacement-v0", fleet=5).unwrapped
    counts = env.reset(seed=0)[0]["counts"]
    keep, replace = np.outer(counts, [1, 0]), np.outer(counts, [0, 1])
    for action, cause in [
        ({"major": 0, "counts": replace}, "budget is 1"),
        ({"major": 0, "counts": 2 * keep}, "which holds"),
        ({"major": 0, "counts": 2 * keep - replace}, "negative"),
        ({"major": 0, "counts": keep / 1}, "integers"),
        ({"major": 1, "counts": keep}, "major action"),
        (keep, "mapping"),
    ]:
        with pytest.raises(InfeasibleActionError, match=cause):
            env.step(action)
    assert env.step({"major": 0, "counts": keep})[0]["step"] == 1


def test_a_misspelt_setting_is_named():
    with pytest.raises(InputError, match="did you mean 'fleet'"):
        gymnasium.make("rl_platform/Taxi-v0", flete=3)


@every_environment
@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
@pytest.mark.parametrize("wrap", [lambda env: env, VectorBoxActions])
def test_make_vec_takes_gymnasiums_own_keywords(name, settings, mode, wrap):
    def play():
        keywords = {"render_mode": None, "max_episode_steps": 3, "disable_env_checker": True}
        env = wrap(gymnasium.make_vec(name, 2, mode, **keywords, **settings))
        env.action_space.seed(0)
        env.reset(seed=0)
        steps = [env.step(env.action_space.sample()) for _ in range(8)]
        assert all(step[0] in env.observation_space for step in steps)
        return steps

    steps = play()
    assert [step[3].tolist() for step in steps] == [[index in (2, 6)] * 2 for index in range(8)]
    assert not any(step[2].any() for step in steps)
    assert data_equivalence(steps, play(), exact=True)


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_box_over_processes_is_the_box_over_a_loop():
    def play(mode):
        env = VectorBoxActions(gymnasium.make_vec("rl_platform/MachineReplacement-v0", 2, mode))
        env.reset(seed=0)
        steps = [env.step(np.full(env.action_space.shape, 0.7))[:4] for _ in range(5)]
        env.close()
        return steps

    assert data_equivalence(play("sync"), play("async"), exact=True)


def test_observations_may_be_negative_unless_the_problem_says_otherwise(monkeypatch):
    name = "rl_platform/MachineReplacement-v0"
    assert (BoxActions(gymnasium.make(name)).observation_space["budgets"].low == 0).all()
    silent = replace(declaration.MACHINE_REPLACEMENT, ranges=lambda model: Ranges())
    monkeypatch.setattr(declaration, "MACHINE_REPLACEMENT", silent)
    env = gymnasium.make(name)
    env.unwrapped.model.observe = lambda state: {"debt": -state.counts.astype(np.float32)}
    env = BoxActions(env)
    assert env.reset(seed=0)[0] in env.observation_space


def test_another_librarys_environment_is_refused():
    with pytest.raises(InputError, match="rl_platform/"):
        BoxActions(gymnasium.make("CartPole-v1"))
    with pytest.raises(InputError, match="rl_platform/"):
        VectorBoxActions(gymnasium.make_vec("CartPole-v1", 2, "sync"))
