import pytest

import rl_platform

QUICK = ("nyc-midtown", "--method", "lif", "--set", "horizon=20", "--episodes", 6)


def test_json_has_the_fixed_keys_and_matches_the_python_api(cli):
    result = cli("evaluate", *QUICK, "--fleet", 12, "--seed", 3, "--json").json
    for key in ("objective", "welfare"):
        assert {"mean", "ggf", "nash", "maxmin"} <= result[key].keys()
    assert (result["fleet"], result["disaggregation"]) == (12, "lif")
    assert 0 < result["share_of_bound"] < 1
    assert "trace" not in result
    same = rl_platform.evaluate(
        "nyc-midtown", "lif", fleet=12, settings={"horizon": 20}, episodes=6, seed=3
    )
    assert same | {"timing": None} == result | {"timing": None}


def test_the_table_shows_the_figures_and_the_caveat(cli):
    flags = (*QUICK, "--disaggregation", "random")
    result, text = cli("evaluate", *flags, "--json").json, cli("evaluate", *flags).out
    assert f"{result['objective']['ggf']:.2f}" in text
    assert f"{result['share_of_bound']:.2%}" in text
    assert "sampling noise" in " ".join(text.split())


def test_one_episode_has_no_intervals(cli):
    assert cli("evaluate", *QUICK[:-1], 1, "--json").json["intervals"]["platform_value"] is None
    assert cli("evaluate", *QUICK[:-1], 1).code == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nyc-midtown"], "needs --method"),
        (["missing"], "no such run folder"),
        (["."], "run.json"),
        ([".", "--method", "lif"], "leave out --method"),
        (["nyc-midtown", "--method", "cp-drl"], "needs training"),
        (["mrp-quadratic", "--method", "lif"], "does not apply"),
        ([*QUICK[:-1], 0], "episodes: must be from 1"),
        ([*QUICK, "--disaggregation", "fair"], "unknown disaggregation rule"),
        ([*QUICK, "--fleet", 5_000_000], "at most 100,000"),
    ],
)
def test_bad_input_gets_one_message(cli, tmp_path, arguments, message):
    result = cli("evaluate", *arguments, cwd=tmp_path)
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_the_table_uses_the_problems_own_words(cli):
    taxis = cli("evaluate", *QUICK).out
    assert "whole day: mean taxi" in taxis
    assert "day's earnings" in taxis
    for scenario, one in [("mrp-quadratic", "machine"), ("clinic-outreach", "participant")]:
        text = cli("evaluate", scenario, "--method", "oft", "--episodes", 4, "--fleet", 2).out
        assert f"whole episode: mean {one}" in text
        assert not any(word in text for word in ("day", "earn", "profit", "taxi"))
