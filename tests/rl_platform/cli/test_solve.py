import pytest

from policies.tabular.exact import solvers
from tests.support.tabular_problems import EXAMPLES


@pytest.mark.parametrize("solver", ["dp", "HiGHS"])
def test_the_optimum_as_json(cli, solver):
    result = cli("solve", "mrp-quadratic", "--fleet", 4, "--solver", solver, "--json").json
    assert result["value"] == pytest.approx(16.0092, abs=1e-4)
    assert (result["kind"], result["solver"], result["fleet"]) == ("optimal", solver.lower(), 4)


def test_the_optimum_as_text(cli):
    assert "optimum: 13.7670 (the count LP on " in cli("solve", "mrp-exponential").out


def test_the_worked_example_has_one_optimum_as_a_file_and_as_a_module(cli):
    file, module = (
        cli("solve", s, "--json") for s in ("clinic-outreach", EXAMPLES / "clinic.yaml")
    )
    assert file.json["kind"] == "optimal"
    assert file.json["value"] == pytest.approx(module.json["value"])


def test_a_size_limited_licence_falls_back_and_says_so(cli):
    pytest.importorskip("gurobipy")
    arguments = "solve", "mrp-quadratic", "--fleet", 9, "--set", "budget=9", "--json"
    result = cli(*arguments, "--solver", "gurobi")
    if result.json["solver"] == "gurobi":
        pytest.skip("Gurobi has a full licence")
    assert "Gurobi" in result.err and "falling back to HiGHS" in result.err
    assert result.json["value"] == pytest.approx(cli(*arguments, "--solver", "dp").json["value"])


def test_a_missing_licence_falls_back_and_says_so(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "missing.lic"))
    result = cli("solve", "mrp-exponential", "--json")
    assert result.json["solver"] == "highs" and "falling back to HiGHS" in result.err


def test_too_large_an_lp_falls_back_to_dynamic_programming(cli, monkeypatch):
    monkeypatch.setattr(solvers, "LARGEST_LP", 100)
    result = cli("solve", "mrp-exponential", "--solver", "highs", "--json")
    assert (result.json["solver"], result.json["kind"]) == ("dp", "optimal")
    assert "21 rows and 66 columns" in result.err and "falling back to dynamic" in result.err


def test_too_large_an_instance_gets_the_labelled_bound_or_a_refusal(cli):
    arguments = "solve", "mrp-exponential", "--fleet", 100_000
    result = cli(*arguments, "--json")
    assert result.json["kind"] == "upper_bound"
    assert "too large to solve exactly: 5,000,150,001 count states" in result.err
    assert "upper bound: " in cli(*arguments).out
    refused = cli(*arguments, "--solver", "dp")
    assert (refused.code, refused.out) == (2, "") and "leave out --solver" in refused.err


def test_the_bound_on_request(cli):
    result = cli("solve", "mrp-exponential", "--bound", "--json").json
    assert result["kind"] == "upper_bound" and result["value"] > 13.767
    assert cli("solve", "mrp-exponential", "--bound", "--solver", "dp").code == 2


def test_a_taxi_scenario_gets_the_bound(cli):
    result = cli("solve", "nyc-midtown", "--set", "commission_base=net", "--json").json
    assert result["kind"] == "upper_bound"
    # From a general conic solver on the primal problem.
    assert result["bounds"]["fluid"] == pytest.approx(61.04, rel=1e-3)
    assert result["value"] == result["bounds"]["chance"] < 61 and result["solver"] == "chance"


def test_a_bound_that_is_only_the_means_says_so(cli, monkeypatch):
    types = "types=[{name: a, share: 0.5}, {name: b, share: 0.5, cost_per_step: 2}]"
    city = "solve", "nyc-midtown", "--set", types, "--set", "horizon=4", "--set", "patience=1"
    mean, fair = cli(*city, "--json").json, cli(*city, "--set", "welfare=maxmin", "--json").json
    assert fair["value"] < mean["value"] and "bounded_welfare" not in mean | fair
    monkeypatch.setattr("policies.taxi.relaxation.welfare_multipliers.MOST_OFFERS", 1)
    unsearched = cli(*city, "--set", "welfare=ggf", "--json").json
    assert unsearched["value"] == pytest.approx(mean["value"])
    assert (unsearched["welfare"], unsearched["bounded_welfare"]) == ("ggf", "mean")
    assert "the bound for welfare mean" in cli(*city, "--set", "welfare=ggf").out
