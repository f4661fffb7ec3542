"""Types in machines, tables, modules and simulators, each held against a scenario of its own."""

import json
import pickle

import numpy as np
import pytest

import rl_platform
from envs.core.model import Noise
from envs.errors import InputError
from envs.scenarios.scenario import load_scenario, store_scenario, stored_scenario
from policies.registry import untrained_policy
from tests.support.tabular_problems import EXAMPLES

PUMPS = EXAMPLES / "pumps.yaml"
FIELDS = """
import numpy as np
from rl_platform import Simulator

class Fields(Simulator):
    states, actions = ["dry", "moist"], ["leave", "water"]
    adjacency = np.ones((2, 2))

    def __init__(self, Drying=0.3, crop=1, thirst=1, well=0.3):
        self.drying, self.crop, self.well = Drying, crop, well
        self.resources = {"water": {"water": thirst}}

    def first_major(self, episodes, rng):
        return {"rain": rng.random(episodes)}

    def next_major(self, state, action, rng):
        return self.first_major(len(state), rng)

    def budgets(self, state):
        return self.well * state.fleet

    def rewards(self, state, major_action):
        return [[0, 0], [self.crop, self.crop]]

    def transitions(self, state, action):
        if self.drying == 1:
            return np.array([[[0], [1]]] * 2), 1
        return [[[1, 0], [0, 1]], [[self.drying, 1 - self.drying], [0, 1]]]
"""


def two(**own):
    return [{"name": "a", "share": 0.5}, {"name": "b", "share": 0.5, **own}]


@pytest.fixture
def fields(tmp_path):
    (tmp_path / "fields.py").write_text(FIELDS)
    (file := tmp_path / "fields.yaml").write_text(
        "problem: simulator\nmodule: fields.py\nhorizon: 6\nparameters: {crop: 2}\ntypes:\n"
        "- {name: clay, share: 1/4}\n"
        "- {name: sand, share: 3/4, parameters: {Drying: 1, thirst: 2}}"
    )
    return file


def assert_tables_of(model, kind, alone):
    states = model.state_types == kind
    for name in ("transitions", "rewards", "platform_pair_rewards"):
        assert getattr(model.tables, name)[:, :, states] == pytest.approx(getattr(alone, name))
    assert model.tables.consumption[:, states] == pytest.approx(alone.consumption)
    assert model.tables.initial[states] == pytest.approx(alone.initial)
    assert (model.tables.forbidden[states] == alone.forbidden).all()


@pytest.mark.parametrize(
    ("base", "own"),
    [
        ("mrp-exponential", {"stay_probability": 0.6, "operating_cost": "linear"}),
        (EXAMPLES / "crowded-clinic.yaml", {"parameters": {"beds": 2}}),
    ],
)
def test_a_type_has_the_tables_of_a_scenario_with_its_settings(base, own):
    model = load_scenario(base, {"types": two(**own)}).model
    assert_tables_of(model, 0, load_scenario(base).model.tables)
    assert_tables_of(model, 1, load_scenario(base, own).model.tables)


def test_a_table_of_a_type_keeps_the_entries_that_it_leaves_out(tmp_path):
    own = {
        "Transitions": {"Run": {"good": {"good": 0.5, "worn": 0.5}}},
        "rewards": {"repair": {"good": "forbidden"}, "run": {"next_state": {"broken": -1}}},
        "resources": {"Mechanics": {"use": {"broken": {"repair": 2}}}},
        "initial": "worn",
    }
    (tmp_path / "whole.yaml").write_text(
        f"base: {PUMPS}\ninitial: worn\n"
        "transitions: {run: [[0.5, 0.5, 0], [0, 0.7, 0.3], [0, 0, 1]], repair: good}\n"
        "rewards: {run: [1, 0.26, -1], repair: {good: forbidden, otherwise: 0}}\n"
        "resources: {mechanics: {use: {repair: [1, 1, 2]}, budget: 1}}"
    )
    model = load_scenario(PUMPS, {"types": two(**own)}).model
    assert_tables_of(model, 0, load_scenario(PUMPS).model.tables)
    assert_tables_of(model, 1, load_scenario(tmp_path / "whole.yaml").model.tables)


def test_each_type_of_a_simulator_moves_earns_and_spends_by_its_parameters(fields):
    scenario = load_scenario(fields, {"fleet": 400_000, "discount": 1})
    model, noise = pickle.loads(pickle.dumps(scenario.model)), Noise.from_seed(0)
    state = model.reset(np.array([400_000]), noise)
    action = untrained_policy("myp", scenario).act(state, np.random.default_rng(0))
    assert model.type_rewards(state, action)[0] == pytest.approx([1, 1], rel=0.02)
    following = model.step(state, action, noise).state
    assert following.counts[0] == pytest.approx([65_000, 35_000, 300_000, 0], rel=0.02)
    assert model.rules.consumption.toarray().ravel().tolist() == [0, 1, 0, 1, 0, 2, 0, 2]


def test_types_pass_the_check_and_are_stored_whole(fields, tmp_path):
    crowded = {"types": two(rewards={"acute": -1}), "horizon": 6}
    for base, changes in [(fields, {}), (EXAMPLES / "crowded-clinic.yaml", crowded)]:
        assert rl_platform.check(base, settings=changes)["failures"] == []
        scenario = load_scenario(base, changes)
        store_scenario(tmp_path / "stored.json.gz", scenario)
        stored = stored_scenario(tmp_path / "stored.json.gz")
        assert stored.fingerprint == scenario.fingerprint
        assert stored.model.describe() == scenario.model.describe()


def test_twenty_types_of_ten_million_machines_take_tables_that_grow_in_step():
    types = [{"name": k, "share": "1/20", "stay_probability": k / 20} for k in range(20)]
    model = load_scenario("mrp-quadratic", {"types": types, "fleet": 10**7}).model
    assert model.tables.transitions.size == 20 * 3 * 2 * 3
    state = model.reset(np.array([10**7]), Noise.from_seed(0))
    assert (model.type_counts(state) == 500_000).all()


def test_describe_shows_each_type_with_its_members(cli):
    assert "hard-to-reach  4        transitions" in cli("describe", "clinic-two-groups").out
    shown = cli("describe", "clinic-two-groups", "--fleet", 21, "--json").json
    assert shown["type_sizes"] == {"responsive": 13, "hard-to-reach": 8}
    assert shown["state_names"][3] == "hard-to-reach: adherent"


COUNTED = [{"name": "a", "count": 2}, {"name": "b", "count": 2}]
BUDGET = {"mechanics": {"budget": 2}}


@pytest.mark.parametrize(
    ("base", "changes", "message"),
    [
        ("mrp-quadratic", {"types": two(share=0.4)}, "types: the shares add up to 0.9, not 1"),
        ("mrp-quadratic", {"types": COUNTED, "fleet": 5}, "fleet: 5 contradicts the types"),
        ("mrp-quadratic", {"types": two(name="A")}, "the name 'A' is given twice"),
        ("mrp-quadratic", {"types": two(budget=2)}, "types[b]: budget is shared by all types"),
        ("mrp-quadratic", {"types": two(stay_probabilty=1)}, "did you mean 'stay_probability'"),
        ("mrp-quadratic", {"types": two(stay_probability=2)}, "types[b]: stay_probability: should"),
        ("nyc-midtown", {"types": two(commission=0.1)}, "types[b]: commission is shared"),
        ("nyc-midtown", {"types": two(), "welfare": "nash"}, "its value can be negative"),
        (PUMPS, {"types": two(major_states=2)}, "types[b]: major_states is shared"),
        (PUMPS, {"types": two(resources=BUDGET)}, "types[b]: resources[mechanics]: budget is sh"),
        (PUMPS, {"types": two(initial=[1, 1, 0])}, "types[b]: initial: the probabilities sum to 2"),
        (PUMPS, {"types": two(rewards={"broken": -2}), "welfare": "nash"}, "but 'b' has negative"),
        (PUMPS, {"types": two(rewards=-1), "welfare": "alpha"}, "alpha needs values of at least"),
        (
            EXAMPLES / "clinic.yaml",
            {"types": two(parameters={"vaccination_cost": 1})},
            "of 'a' and 'b' give different platform rewards, which all types share",
        ),
        (
            EXAMPLES / "crowded-clinic.yaml",
            {"types": two(parameters={"beds": 4})},
            "give different results of count_reward",
        ),
        (EXAMPLES / "clinic.yaml", {"types": two(parameters={"bed": 4})}, "types[b]: clinic.py"),
    ],
)
def test_bad_types_get_their_message(cli, base, changes, message):
    options = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
    result = cli("solve", base, *options)
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_nash_takes_a_negative_reward_that_no_policy_can_turn_into_a_negative_value():
    def model(broken):
        own = {"rewards": {"repair": 0.5, "run": {"broken": broken}}}
        return load_scenario(PUMPS, {"types": two(**own), "welfare": "nash"}).model

    # The worst policy never repairs. Its value is 0 where a broken pump loses this much a step.
    worn, reaches = 0.8 / (1 - 0.95 * 0.7), 0.95 * 0.3 / (1 - 0.95 * 0.7)
    even = -(1 + 0.095 * worn) / (0.095 * reaches / 0.05)
    assert model(0.99 * even).tables.rewards.min() < 0
    with pytest.raises(InputError, match="can be negative"):
        model(1.01 * even)


def test_a_simulator_whose_types_disagree_on_the_budget_fails_the_check(fields):
    [failure] = rl_platform.check(fields, settings={"types": two(parameters={"well": 1})})[
        "failures"
    ]
    assert "give different results of budgets" in failure["message"]


@pytest.mark.parametrize("name", ["نیمه\u200cوقت", "👩\u200d🔧", "zone\u00a0A", "夜\u3000勤"])
def test_a_name_may_hold_the_invisible_characters_of_its_spelling(name):
    scenario = load_scenario("mrp-exponential", {"types": [{"name": name, "share": 1}]})
    assert scenario.settings.type_names == (name,)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"name": "a\u2028b"}, "is not one line of text"),
        ({"name": "a\x1b[2J"}, "is not one line of text"),
        ({"name": "\u200c"}, "is not one line of text"),
        ({"name": " "}, "name: must not be empty$"),
        ({"name": "a" * 61}, "name: 61 characters; it takes at most 60 characters$"),
        ({"pickup_zones": []}, "pickup_zones: needs at least one zone; leave it out to allow all$"),
    ],
)
def test_an_unusable_name_or_an_empty_list_is_refused_in_plain_words(own, message):
    with pytest.raises(InputError, match=message):
        load_scenario("nyc-midtown", {"types": [{"name": "a", "share": 1} | own]})
