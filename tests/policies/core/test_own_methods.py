"""Users' methods: how they are found, frozen, given their settings and told of their mistakes."""

import subprocess
import sys
import xml.dom.minidom
import xml.sax.saxutils

import numpy as np
import pytest

import rl_platform
from envs.core.model import Noise
from envs.errors import InputError
from envs.problems import PROBLEMS
from envs.scenarios.scenario import load_scenario
from envs.user_code.code import Code
from policies.core.method import describe_maker
from policies.registry import problem_methods
from rl_platform import Policy, allocate
from tests.support.tabular_problems import EXAMPLES
from tuning.runs.spec import plan_run, scenario_values

WORN = """\
import numpy as np
from rl_platform import Action, Policy

class ReplaceWorn(Policy):
    def __init__(self, scenario, level: int = 2):
        self.model, self.level = scenario.model, level

    def act(self, state, rng):
        print("thinking")
        counts = np.zeros((*state.counts.shape, 2), dtype=np.int64)
        budget = self.model.budgets(state)[:, 0].astype(np.int64)
        counts[:, self.level, 1] = np.minimum(state.counts[:, self.level], budget)
        counts[:, :, 0] = state.counts - counts[:, :, 1]
        return Action(np.zeros(len(state), dtype=np.int64), counts)
"""
SHORT = {"horizon": 20}


@pytest.fixture
def rules(tmp_path):
    def write(old="", new=""):
        (tmp_path / "rules.py").write_text(WORN.replace(old, new))
        return f"{tmp_path}/rules.py:ReplaceWorn"

    return write


def objective(method, **settings):
    result = rl_platform.evaluate("mrp-quadratic", method, settings=SHORT | settings, episodes=50)
    return result["objective"]["mean"]


def test_a_rule_scores_as_the_same_rule_of_ours_and_takes_its_settings(rules, cli):
    assert objective(rules()) == objective("whittle") != objective(rules(), level=1)
    result = cli("evaluate", "mrp-quadratic", "--method", rules(), "--episodes", 2, "--json")
    assert result.json["method"] == "rules.py:ReplaceWorn" and "thinking" in result.err
    line = '{"counts": [3, 1, 1]}'
    decided = cli("decide", "mrp-quadratic", "--method", rules(), "--set", "level=1", stdin=line)
    assert decided.json["counts"] == [[3, 0], [0, 1], [1, 0]]


@pytest.mark.parametrize("name", ["equity", "types", "welfare"])
def test_a_setting_keeps_a_name_that_scenarios_took_later(rules, name):
    original = objective(rules(), level=1)
    renamed = rules("level: int = 2):", f"{name}: int = 2):\n        level = {name}")
    assert objective(renamed, **{name: 1}) == original != objective(renamed)
    spec = plan_run(load_scenario("mrp-quadratic"), renamed, changes={name: 0})
    assert dict(spec.agent) == {name: 0}
    assert spec.scenario.settings == load_scenario("mrp-quadratic").settings
    assert name not in scenario_values(spec.scenario, spec.flat())


@pytest.mark.parametrize("problem", PROBLEMS)
def test_our_methods_fit_the_door_that_users_get(problem):
    for method in problem_methods(problem).values():
        settings, trained = describe_maker(method.load())
        assert issubclass(method.settings, settings) and trained == method.trained


def test_a_method_can_be_named_by_its_module():
    assert objective("policies.tabular.control.whittle:whittle_policy") == objective("whittle")
    own, named = (
        rl_platform.evaluate("nyc-midtown", method, settings={"horizon": 5}, episodes=5)["value"]
        for method in ("policies.taxi.planners.fluid:FluidPolicy", "fluid")
    )
    assert own == named


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "self.level], budget)",
            "self.level], budget + 9 * (state.step == 3))",
            r"rules.py: line 14: step 3: infeasible action: the action uses \d of .*budget is 1",
        ),
        ("- counts[:, :, 1]", "", "line 14: step 0: infeasible action: the action places"),
        ('print("thinking")', "1 // int(state.step[0] - 4)", "line 9: step 4: ZeroDivisionError"),
        ("return Action", "Action", "line 8: step 0: .*must return Action"),
        ("2), dtype=np.int64", "2)", "counts must be integers"),
        ("def act(", "def decide(", "ReplaceWorn needs the method act"),
        ("(Policy)", "", "must be a subclass of rl_platform.Policy"),
        ("class ReplaceWorn", "class ReplaceWorm", "did you mean 'ReplaceWorm'"),
        ("import numpy", "import numpi", "line 1: ModuleNotFoundError"),
        ("(Policy):", "(Policy)", "line 4: SyntaxError"),
        ("level: int = 2", "level: int", "level is missing"),
        ("level: int = 2", "level=2, horizon=3", "'horizon' is taken by the scenario"),
    ],
)
def test_a_mistake_names_its_place(rules, old, new, message):
    with pytest.raises(InputError, match=message):
        objective(rules(old, new))


def test_bad_references_and_settings_get_their_message(rules):
    for method, settings, message in [
        (rules(), {"level": "high"}, "level: should be a valid integer"),
        (rules(), {"levle": 1}, "did you mean 'level'"),
        ("rules.py", {}, "names no class"),
        ("missing.py:Rule", {}, "missing.py: no such file"),
        ("no.such.module:Rule", {}, "no such Python module"),
    ]:
        with pytest.raises(InputError, match=message):
            objective(method, **settings)


def test_a_local_class_is_frozen_with_what_it_uses():
    ranks, unused = np.array([[1.0, 0], [1, 0], [0, np.inf]]), object()

    def scores():
        return ranks

    class Base(Policy):
        def __init__(self, scenario):
            self.model = scenario.model

    class Worn(Base):
        def act(self, state, rng):
            return allocate(self.model, state, scores())

    class Unfrozen(Base):
        def act(self, state, rng):
            return unused

    assert objective(Worn) == objective("whittle")
    assert "from rl_platform import allocate" in Code.freeze(Worn).source
    with pytest.raises(InputError, match="Unfrozen uses 'unused', a object"):
        objective(Unfrozen)


def test_a_local_class_finds_its_submodules_in_a_new_process():
    def tag():
        return xml.dom.minidom.parseString("<taxi/>").documentElement.tagName

    class Reader:
        def read(self):
            return xml.sax.saxutils.escape(f"<{tag()}")

    code = Code.freeze(Reader)
    script = f"{code.source}\nprint(Reader().read())"
    result = subprocess.run([sys.executable, "-S", "-c", script], capture_output=True, text=True)
    assert result.stdout == "&lt;taxi\n", result.stderr
    # Sweeps that were frozen without these imports still know the class.
    earlier = "".join(line for line in code.source.splitlines(True) if "import xml." not in line)
    assert code.model_copy(update={"source": earlier}).digest == code.digest


@pytest.mark.parametrize("name", ["nyc-midtown", "clinic-outreach"])
def test_allocate_is_the_greedy_rule_one_participant_at_a_time(name):
    model, rng = load_scenario(name, {"fleet": 40}).model, np.random.default_rng(0)
    state = model.reset(np.full(20, 40), Noise.from_seed(0))
    scores = rng.normal(size=(20, *model.rules.shape))
    action = allocate(model, state, scores)
    model.check(state, action)
    uses, free = model.rules.consumption.toarray(), model.rules.fallback
    for counts, waiting, left, own in zip(
        action.counts, model.deciding(state).copy(), model.budgets(state), scores, strict=True
    ):
        gains, expected = own - own[np.arange(len(own)), free][:, None], np.zeros_like(counts)
        for pair in np.argsort(-gains, axis=None):
            at = divmod(pair, own.shape[1])
            while gains[at] >= 0 and waiting[at[0]] and (uses[pair] <= left).all():
                expected[at], waiting[at[0]] = expected[at] + 1, waiting[at[0]] - 1
                left = left - uses[pair]
        assert (counts == expected).all()


def test_a_trained_method_learns_and_outlives_its_file(tmp_path):
    file = tmp_path / "index.py"
    file.write_text((EXAMPLES / "learned_index.py").read_text())
    settings = {"scale": 30, "learning_rate": 0.01, "horizon": 100}
    call = {"out": tmp_path / "run", "steps": 10_000, "settings": settings}
    result = rl_platform.train("mrp-exponential", f"{file}:LearnedIndex", **call)
    assert result["share_of_bound"] > 0.97

    file.write_text(file.read_text() + "# Edited.\n")
    with pytest.raises(InputError, match="the method source has been edited"):
        rl_platform.train("mrp-exponential", f"{file}:LearnedIndex", **call)
    file.unlink()
    assert rl_platform.evaluate(tmp_path / "run")["objective"] == result["objective"]


def test_scores_of_the_wrong_shape_are_refused_and_can_be_corrected(tmp_path):
    file = tmp_path / "index.py"
    source = (EXAMPLES / "learned_index.py").read_text()
    file.write_text(source.replace("correction(features)", "correction(features)[0]"))
    with pytest.raises(
        InputError, match=r"index.py: forward: expected scores of shape \(2, 3, 2\)"
    ):
        rl_platform.train("mrp-quadratic", f"{file}:LearnedIndex", out=tmp_path / "run")
    file.write_text(source)
    call = {"out": tmp_path / "run", "steps": 1, "settings": SHORT}
    assert rl_platform.train("mrp-quadratic", f"{file}:LearnedIndex", **call)["episodes"]
