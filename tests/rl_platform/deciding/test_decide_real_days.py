"""`decide` with types, riders who wait, and days that differ."""

import numpy as np
import pytest

import rl_platform
from envs.core.model import Noise
from envs.scenarios.scenario import load_scenario
from policies.registry import untrained_policy

ZONES = [161, 162, 163, 164]
CABS = [
    {"name": "yellow", "share": 0.5},
    {"name": "Green", "share": 0.5, "pickup_zones": [163, 164], "cost_per_step": 0.3},
]
RICH = {"horizon": 10, "fleet": 9, "patience": 2, "day_variation": 0.3, "drift": 0.2, "types": CABS}


class Recorded(rl_platform.Policy):
    """The method `random`, and the last state and action."""

    def __init__(self, scenario):
        self.inner = untrained_policy("random", scenario)

    def act(self, state, rng):
        self.state, self.action = state, self.inner.act(state, rng)
        return self.action


def line_of(state):
    """What a dispatcher knows of a simulator's state."""
    taxis = []
    for away, kind, zone in np.argwhere(counts := state.counts.reshape(-1, 2, 4)):
        place = {"zone": ZONES[zone], "steps_left": away, "type": CABS[kind]["name"].upper()}
        taxis += [place] * counts[away, kind, zone]
    waiting, prices = (state.major[part].reshape(4, 3, 4) for part in ("requests", "prices"))
    requests = [
        {"origin": ZONES[i], "destination": ZONES[j], "count": waiting[i, age, j]}
        | ({"age": age, "price": prices[i, age, j]} if age else {})
        for i, age, j in np.argwhere(waiting)
    ]
    taxis = [{"id": number, **taxi} for number, taxi in enumerate(taxis)]
    return {"step": state.step[0], "taxis": taxis, "requests": requests, "prices": prices[:, 0]}


@pytest.mark.parametrize("told", ["demand", "recent"])
def test_a_policy_is_shown_the_simulators_state_and_its_action_becomes_the_orders(told):
    scenario, noise = load_scenario("nyc-midtown", RICH | {"max_price": 3}), Noise.from_seed(1)
    model, policy = scenario.model, Recorded(scenario)
    decider, state = rl_platform.Decider(scenario, policy, 0), model.reset(np.array([9]), noise)
    past, ages = {"demand": None, "recent": []}, set()
    for step in range(10):
        line = line_of(state)
        answer = decider.decide(line | {told: past[told]})
        shown, waiting = policy.state, state.major["requests"]
        assert (shown.counts == state.counts).all() and (shown.major["requests"] == waiting).all()
        assert (shown.major["prices"] == state.major["prices"])[waiting > 0].all()
        assert shown.major["demand"] == pytest.approx(state.major["demand"])

        counts = np.zeros((2, 4, 4, 4), dtype=np.int64)
        for order in answer["assignments"]:
            taxi = line["taxis"][order["id"]]
            job = order["age"] if order["action"] == "serve" else 3
            row = int(taxi["type"] == "GREEN"), ZONES.index(taxi["zone"])
            counts[*row, job, ZONES.index(order["destination"])] += 1
            ages.add(job)
        assert (counts.reshape(1, 8, 16) == policy.action.counts).all()
        seen = {"step": step, "count": waiting[:, :, :4].sum(), "prices": line["prices"]}
        past = {"demand": answer["demand"], "recent": [seen, *past["recent"]]}
        state = model.step(state, policy.action, noise).state
    assert ages == {0, 1, 2, 3}


def rich_line(**changes):
    taxis = [{"id": "a", "zone": 161, "steps_left": 0, "type": "yellow"}]
    return {"step": 5, "taxis": taxis, "requests": [], "prices": np.ones((4, 4)), **changes}


def trip(**more):
    return {"origin": 161, "destination": 162, "count": 1, **more}


@pytest.fixture(scope="module")
def rich():
    return rl_platform.load_policy("nyc-midtown", "random", settings=RICH, seed=0)


def test_the_level_follows_the_riders_and_the_prices_that_they_came_at(rich):
    def level(count, **quoted):
        recent = [{"step": step, "count": count, **quoted} for step in (1, 3)]
        return rich.decide(rich_line(recent=recent))["demand"]["level"]

    assert level(1) < rich.decide(rich_line())["demand"]["level"] < level(20) < level(20, prices=3)
    yesterday = rich.decide(rich_line(requests=[trip(count=90)]))["demand"]
    fresh = [rich.decide(rich_line(step=0, demand=d))["demand"] for d in (yesterday, None)]
    assert fresh[0] == fresh[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"taxis": [{"id": 1, "zone": 161, "steps_left": 0}]}, r"taxis\[0\]: type is missing"),
        (
            {"taxis": [{"id": 1, "zone": 161, "steps_left": 0, "type": "yelow"}]},
            r"taxis\[0\].type: unknown type 'yelow'.*yellow",
        ),
        ({"requests": [trip(), trip(age=3)]}, r"requests\[1\].age, with a patience of 2: "),
        ({"requests": [trip(), trip(age=1, price=11)]}, r"requests\[1\].price: .* from 0 to 10"),
        ({"requests": [trip(age=1, price=2), trip(age=1, price=3)]}, "another entry differs"),
        ({"recent": [{"step": 5, "count": 1}]}, r"recent\[0\].step: .* from 0 to 4"),
        ({"recent": [{"step": 2, "count": 1}] * 2}, "listed twice"),
        ({"demand": {"step": 5, "filter": [0] * 5}}, "demand.step"),
        ({"demand": {"step": 4, "filter": [0, 0, -1, 0, 0]}}, "pass it back unchanged"),
        ({"demand": 1.2}, "demand: expected an object"),
    ],
)
def test_a_bad_line_is_named(rich, changes, message):
    with pytest.raises(rl_platform.InputError, match=message):
        rich.decide(rich_line(**changes))
