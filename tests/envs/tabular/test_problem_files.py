import json

import numpy as np
import pytest
import yaml

from envs.errors import InputError
from envs.scenarios.scenario import Scenario, load_scenario
from policies.tabular.exact.optimal import solve_exactly
from tests.support.tabular_problems import EXAMPLES

PUMPS = yaml.safe_load((EXAMPLES / "pumps.yaml").read_text())
TRANSITIONS = [[[0.9, 0.1, 0], [1, 0, 0]], [[0, 0.7, 0.3], [1, 0, 0]], [[0, 0, 1], [1, 0, 0]]]
REWARDS = [[1, 0], [0.8, 0], [0, 0]]


def pumps(**changes):
    return Scenario.from_json(PUMPS | changes, "pumps.yaml").model


def running(**rows):
    return {"transitions": {"run": PUMPS["transitions"]["run"] | rows, "repair": "good"}}


def mechanics(**keys):
    return {"resources": {"mechanics": keys}}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"transitions": TRANSITIONS, "rewards": REWARDS},
        {"transitions": dict(zip(PUMPS["states"], TRANSITIONS, strict=True))},
        {"rewards": {"run": [1, "4/5", "0"], "repair": 0}},
        {"rewards": {"Good": {"RUN": 1, "otherwise": 0}, "worn": [0.8, 0], "otherwise": 0}},
        running(good=["9/10", 0.1, 0], broken={"broken": 1}),
        mechanics(use=[[0, 1]] * 3, budget=1),
        {"states": "3", "transitions": TRANSITIONS, "rewards": REWARDS, "initial": [1, 0, 0]},
    ],
)
def test_every_way_to_write_a_table_gives_the_same_arrays(changes):
    tables = pumps(**changes).tables
    assert tables.transitions[0, 0] == pytest.approx(np.array(TRANSITIONS))
    assert tables.rewards[0, 0].tolist() == REWARDS
    assert tables.consumption.tolist() == [[[0, 1]] * 3]
    assert tables.initial.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            running(worn={"worn": 0.7, "broken": 0.2}),
            "transitions[run][worn]: the probabilities sum to 0.9, not 1",
        ),
        (
            {"transitions": [*TRANSITIONS[:2], [[0, 0, 1], [1, 0.5, 0]]]},
            "transitions[broken][repair]: the probabilities sum to 1.5, not 1",
        ),
        (
            {"initial": [0.333, 0.333, 0.333]},
            "initial: the probabilities sum to 0.999, not 1; fractions such as 1/3 are allowed",
        ),
        (
            running(worn=[0, 1.2, -0.2]),
            "transitions[run][worn][broken]: must not be negative, found -0.2",
        ),
        (
            running(good={"good": "n/a", "worn": 0.1}),
            "transitions[run][good][good]: expected a number, found 'n/a'",
        ),
        (
            running(worn={"worn": 0.7, "brokn": 0.3}),
            "transitions[run][worn]: unknown state 'brokn'; did you mean 'broken'?",
        ),
        (
            mechanics(use={"repair": 1, "run": {"worn": 0.5}}, budget=1),
            "resources: the state 'worn' has no free action; each state needs one action that "
            "uses no resource",
        ),
        ({"free_action": "repair"}, "free_action: 'repair' uses mechanics in the state 'good'"),
        (
            {"rewards": REWARDS[:2]},
            "rewards: wrong shape: expected 3 entries, one for each state, found 2",
        ),
        (
            {"rewards": [[1, 0], [0.8, 0, 0], [0, 0]]},
            "rewards[worn]: wrong shape: expected 2 entries, one for each action, found 3",
        ),
        (
            {"rewards": [1, 0.8, 0]},
            "rewards: wrong shape: expected 3 x 2 (states x actions), found a list of 3",
        ),
        (
            {"transitions": np.eye(3).tolist()},
            "transitions: wrong shape: expected 3 x 2 x 3 (states x actions x states), found 3 x 3",
        ),
        (
            {"rewards": {"run": {"good": {"summer": 1}, "otherwise": 0}, "repair": 0}},
            "rewards[run][good]: wrong shape: expected a number, found more names",
        ),
        (
            {"rewards": {"run": {"good": 1, "worn": 0.8}, "repair": 0}},
            "rewards[run]: the state 'broken' is missing; add it, or an entry 'otherwise' for all "
            "that are left out",
        ),
        ({"rewards": float("nan")}, "rewards: expected a number, found nan"),
        ({"rewards": None}, "rewards is missing"),
        ({"reward": 1}, "unknown key 'reward'; did you mean 'rewards'?"),
        ({"states": ["good", "worn", "Good"]}, "states: 'Good' is given twice"),
        ({"states": 10**9}, "states: 1,000,000,000 names; the limit is 200"),
        (
            {"states": 200, "actions": 50, "major_actions": 50},
            "transitions: 100,000,000 entries; the limit is 2,000,000",
        ),
        (
            {"major_states": ["dry", "wet"]},
            "major_transitions is missing; it is needed with several major_states",
        ),
        (
            {"major_actions": ["run", "stop"], "rewards": {"run": 1, "otherwise": 0}},
            "rewards: 'run' could be the major action or the action; rename one of them",
        ),
        (
            mechanics(use={"repair": 1}),
            "resources[mechanics]: budget or budget_per_participant is missing",
        ),
        (
            mechanics(use={"repair": 1}, budget=-1),
            "resources[mechanics].budget: must not be negative, found -1",
        ),
        ({"categories": [["repair"]]}, "categories: the action 'run' is in no category"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named_exactly(changes, message):
    with pytest.raises(InputError) as refusal:
        pumps(**changes)
    assert str(refusal.value) == f"pumps.yaml: {message}"


def test_the_command_names_the_file_and_exits_with_2(cli, tmp_path):
    path = tmp_path / "pumps.yaml"
    path.write_text((EXAMPLES / "pumps.yaml").read_text().replace("0.3", "0.2"))
    result = cli("solve", path, "--json")
    message = f"error: {path}: transitions[run][worn]: the probabilities sum to 0.9, not 1\n"
    assert (result.code, result.out, result.err) == (2, "", message)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("worn", "usé").encode("cp1252"),
        lambda text: text.upper().encode("utf-8-sig"),
        lambda text: text.replace("good", "yes").replace("worn", "no").encode(),
        lambda text: text.replace("  ", "\t").encode(),
        lambda text: json.dumps(yaml.safe_load(text)).encode(),
    ],
)
def test_a_file_saved_another_way_has_the_same_optimum(save, tmp_path):
    path = tmp_path / "pumps.yaml"
    path.write_bytes(save((EXAMPLES / "pumps.yaml").read_text()))
    found, expected = (solve_exactly(m, "dp").value for m in (load_scenario(path).model, pumps()))
    assert found == pytest.approx(expected)


def test_machine_replacement_as_a_file_has_the_papers_optimum():
    new, largest = [0.8, 0.2, 0], np.e**2
    model = pumps(
        fleet=5,
        initial=None,
        transitions={"run": [new, [0, 0.8, 0.2], [0, 0, 1]], "repair": new},
        rewards={"run": (1 - np.exp([0, 1, 2]) / largest).tolist(), "repair": 1 - 6 / largest},
    )
    assert solve_exactly(model, "dp").value == pytest.approx(13.77, abs=0.005)


def test_categories_are_numbered_in_the_order_given():
    assert pumps(categories=[["repair"], ["run"]]).rules.categories.tolist() == [1, 0]


def test_the_major_state_drives_the_worked_examples_budgets_and_moves():
    model = load_scenario("clinic-outreach").model
    assert model.budget_table(10).tolist() == [[5, 2], [3, 1]]
    assert model.budget_table(15).tolist() == [[7, 3], [4, 1]]
    lapsed_and_waiting = model.tables.transitions[:, 0, 2, 0]
    assert lapsed_and_waiting.tolist() == [[0, 0, 0.85, 0.15], [0, 0, 0.6, 0.4]]
