import numpy as np
import pytest

import rl_platform
from rl_platform.reports.page import write_report
from tests.support.tiny_sweeps import machines, rows, text_of

TYPES = [
    {"name": "<b>sturdy", "count": 2, "stay_probability": 0.8},
    {"name": "=fragile", "count": 1, "stay_probability": 0.6},
]
SETTINGS = {"types": TYPES, "discount": 0.8, "horizon": 40, "welfare": "maxmin"}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = machines(
        tmp_path_factory.mktemp("trade-off"),
        methods=["opt"],
        settings=SETTINGS,
        grid={"equity": [1, 0]},
        evaluation={"episodes": 400},
    )
    return write_report(folder.path).parent


def test_the_gain_and_the_price_are_those_of_the_exact_optima(report):
    plain, fair = (
        np.array([*rl_platform.solve("mrp-exponential", settings=SETTINGS | own)["types"].values()])
        for own in ({"equity": 0}, {"equity": 1})
    )
    [table] = report.glob("tables/types*.csv")
    first, last = rows(table)
    assert (first["welfare"], last["welfare"], last["worst off"]) == ("mean", "maxmin", "'=fragile")
    expected = {
        "its gain": fair[1] - plain[1],
        "loss of the rest": plain[0] - fair[0],
        "price of fairness": 1 - (fair @ [2, 1]) / (plain @ [2, 1]),
    }
    for column, truth in expected.items():
        assert float(last[f"{column} low"]) < truth < float(last[f"{column} high"]), column
    means = rl_platform.load_results(report.parent).set_index("equity")["objective_mean"]
    assert float(last["price of fairness"]) == pytest.approx(1 - means[1] / means[0], rel=1e-2)


def test_the_page_opens_with_the_finding_and_draws_the_frontier(report):
    text = text_of(report / "index.html")
    assert text.index("the worst-off type, =fragile, gains") < text.index("Which method is best")
    assert "the type &lt;b&gt;sturdy loses" in text
    for figure in ("frontier", "price-of-fairness", "fair-objective", "type-values"):
        assert len([*report.glob(f"figures/{figure}*.svg")]) == 1
    results = rl_platform.load_results(report.parent).set_index("equity")
    assert results.loc[1, "value"] == results.loc[1, "objective_maxmin"]
    assert results.loc[0, "value"] == results.loc[0, "objective_mean"]


def test_one_welfare_alone_shows_the_types_and_claims_no_trade_off(tmp_path):
    page = write_report(machines(tmp_path, methods=["myp"], settings=SETTINGS).path)
    assert "Fairness between types" in text_of(page) and "price of fairness" not in text_of(page)
    assert len([*page.parent.glob("figures/type-values*.svg")]) == 1
