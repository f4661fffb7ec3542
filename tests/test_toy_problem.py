"""A new family of problems needs one entry in each package's table, and no other change."""

import pytest

import envs.problems
import policies.problems
import rl_platform.problems
import tuning.problems
from tests.support import toy_problem

# Three of ten plots are wet in every step but the first, at a discount of 0.95.
BEST = 0.3 * 0.95 / 0.05


@pytest.fixture
def garden(tmp_path, monkeypatch):
    for table, entry in [
        (envs.problems.PROBLEMS, toy_problem.KIND),
        (policies.problems.FAMILIES, toy_problem.POLICIES),
        (tuning.problems.FAMILIES, tuning.problems.ProblemTuning()),
        (rl_platform.problems.FAMILIES, rl_platform.problems.ProblemOutput()),
    ]:
        monkeypatch.setitem(table._entries, "toy", entry)
    path = tmp_path / "garden.yaml"
    path.write_text("problem: toy\nfleet: 10\ncans: 3\n")
    return path


def test_it_passes_the_check(cli, garden):
    assert cli("check", garden, "--json").json["passed"]


def test_solve_gives_its_bound(cli, garden):
    solved = cli("solve", garden, "--json").json
    assert (solved["kind"], solved["solver"]) == ("upper_bound", "cans")
    assert solved["value"] == pytest.approx(BEST)


def test_its_method_reaches_its_bound(cli, garden):
    result = cli("evaluate", garden, "--method", "water", "--json").json
    assert (result["value"], result["share_of_bound"]) == pytest.approx((BEST, 1), rel=1e-5)


def test_decide_waters_the_dry_plots_first(cli, garden):
    answer = cli("decide", garden, "--method", "water", stdin='{"counts": [2, 8]}\n').json
    assert answer["counts"] == [[0, 2], [7, 1]]


def test_types_are_refused_as_its_model_has_none(cli, garden):
    garden.write_text("problem: toy\ntypes: [{name: a, count: 2}, {name: b, count: 2}]\n")
    result = cli("evaluate", garden, "--method", "water")
    assert result.code == 2 and "types: a toy problem cannot have several" in result.err
