"""Each package's `problems.py` covers every family, and all that it names exists."""

import pytest

import policies.problems
import rl_platform.problems
import tuning.problems
from envs.core.lazy import Declarations, Lazy
from envs.problems import PROBLEMS, ProblemKind
from policies.core.bounds import Bounds
from tuning.backtest.replay import Replay

FAMILIES = sorted({kind.family for kind in PROBLEMS.values()})


@pytest.mark.parametrize("package", [policies, tuning, rl_platform], ids=lambda p: p.__name__)
def test_a_package_declares_every_family_and_no_other(package):
    assert sorted(package.problems.FAMILIES) == FAMILIES


@pytest.mark.parametrize("family", FAMILIES)
def test_all_that_a_family_declares_loads(family):
    acting, output = policies.problems.FAMILIES[family], rl_platform.problems.FAMILIES[family]
    for part, base in [(acting.bounds, Bounds), (tuning.problems.FAMILIES[family].replay, Replay)]:
        assert part is None or issubclass(part.load(), base)
    parts = [*acting.methods.values(), acting.prepare, output.decision_format, *output.sections]
    assert all(callable(part.load()) for part in parts if part)


def test_a_wrong_declaration_is_never_skipped():
    entries = {"moved": Lazy("envs.taxi.gone:TAXI"), "other": Lazy("envs.problems:PROBLEMS")}
    table = Declarations(ProblemKind, entries)
    with pytest.raises(ModuleNotFoundError, match="envs.taxi.gone"):
        table["moved"]
    with pytest.raises(TypeError, match="'other' is not a ProblemKind"):
        table["other"]
    with pytest.raises(KeyError, match="envs/problems.py has no entry for 'toy'"):
        table["toy"]
