"""Reports of real, tiny sweeps, whose trials run here without a Ray cluster."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rl_platform
from envs.scenarios.scenario import SCENARIO_FORMAT, load_scenario
from rl_platform.reports.comparisons import find_comparisons
from rl_platform.reports.page import write_report
from rl_platform.reports.sections.learning import untrained_objectives
from tests.support.paths import ROOT
from tests.support.tiny_sweeps import TRAINING, machines, rows, sweep, text_of
from tuning.evaluation.validation import validate
from tuning.runs.folder import RunFolder
from tuning.sweeps.planning.definition import bundled_sweeps
from tuning.sweeps.planning.plan import plan_sweep
from tuning.sweeps.results.records import read_records
from tuning.sweeps.store.folder import State, SweepFolder
from tuning.sweeps.store.searches import SearchRecord

SCRIPT = "<script>alert(1)</script>"
FORMULA = "=1+1 $\\x_% 北京"
HORIZON = 12


@pytest.fixture(scope="module")
def taxis(tmp_path_factory):
    path = tmp_path_factory.mktemp("taxis")
    city = load_scenario("nyc-midtown", {"horizon": HORIZON}).to_json()
    city["name"] = "<b>town"
    city["city"]["names"][0] = SCRIPT
    days = {f"p{percent}": [percent / 10] * 200 for percent in (10, 25, 50, 75, 90)}
    city["provenance"] = {"source": SCRIPT, "demand_percentiles": days}
    SCENARIO_FORMAT.write(path / "town.json", city)
    methods = [
        {"method": "cp-alp", "label": SCRIPT, "settings": TRAINING},
        {"method": "static", "label": FORMULA},
        "random",
    ]
    definition = {
        "name": SCRIPT,
        "description": SCRIPT,
        "scenario": "town.json",
        "seeds": 3,
        "steps": 64,
        "evaluation": {"episodes": 6, "disaggregations": ["lowest-index", "random"]},
        "blocks": {
            "main": {"methods": methods, "fleets": [5, 12]},
            "weight": {"methods": methods[1:2], "fleets": [12], "grid": {"fairness_weight": [9]}},
        },
    }
    folder = sweep(path, definition)
    write_report(folder.path)
    return folder.path


def test_results_have_a_row_for_each_stored_evaluation(taxis):
    results = rl_platform.load_results(str(taxis))
    assert len(results) == (3 * 2 + 1) * 3 * 2
    assert set(results.fairness_weight) == {1, 9}
    assert list(results.trained_fleet.notna()) == list(results.method == "cp-alp")
    for row in results.itertuples():
        stored = json.loads((taxis / "trials" / row.trial / "evaluations.json").read_text())
        (own,) = (e for e in stored["evaluations"] if e["disaggregation"] == row.disaggregation)
        assert (row.fleet, row.seed) == (own["fleet"], own["seed"])
        assert row.objective_ggf == own["objective"]["ggf"]
        assert row.operations_occupancy == own["operations"]["occupancy"]
    written = pd.read_csv(taxis / "report" / "results.csv")
    assert list(written.columns) == list(results.columns)
    assert np.allclose(written.objective_mean, results.objective_mean)


def episodes_of(sweep_path, trials):
    """The objective of every episode of these trials, under the rule `random`."""
    runs = (RunFolder(sweep_path / "trials" / trial) for trial in trials)
    results = (e for run in runs for e in run.evaluations() if e["disaggregation"] == "random")
    return np.concatenate([result["trace"]["objectives"] for result in results])


def ends(row, column):
    return pytest.approx([float(row[f"{column} {end}"]) for end in ("low", "high")], rel=1e-4)


def test_the_ranking_agrees_with_scipy_over_seeds_if_trained_and_else_over_episodes(taxis):
    results = rl_platform.load_results(taxis)
    results = results.query("disaggregation == 'random' and fairness_weight == 1")
    table = rows(taxis / "report" / "tables" / "ranking-b-town-fairness-weight-1.csv")
    bases = set()
    for fleet, at_fleet in results.groupby("fleet"):
        seeds = at_fleet.pivot(index="seed", columns="label", values="objective_mean")
        episodes = {name: episodes_of(taxis, own) for name, own in at_fleet.groupby("label").trial}
        best, *others = seeds.mean().sort_values(ascending=False).index
        listed = [row for row in table if row["fleet"] == str(fleet)]
        assert [row["method"].lstrip("'") for row in listed] == [best, *others]
        for row, other in zip(listed[1:], others, strict=True):
            own = (seeds if other == SCRIPT else episodes)[other]
            assert list(stats.ttest_1samp(own, 0).confidence_interval()) == ends(row, "objective")
            paired = seeds if SCRIPT in (best, other) else episodes
            lead = stats.ttest_rel(paired[best], paired[other]).confidence_interval()
            assert list(lead) == ends(row, "lead of the best")
            bases.add(row["lead measured over"])
    assert bases == {"3 paired seeds", "18 common episodes"}


def test_no_interval_of_a_count_reaches_below_zero(taxis):
    table = rows(taxis / "report" / "tables" / "operations-b-town-fairness-weight-1.csv")
    lows = [float(cell) for row in table for key, cell in row.items() if key.endswith(" low")]
    assert min(lows) == 0
    for value, margin in re.findall(r">([\d.]+) <small>± ([\d.]+)<", operations_html(taxis)):
        assert float(margin) <= float(value)


def operations_html(sweep_path):
    page = (sweep_path / "report" / "index.html").read_text()
    return page.partition("<h2>Operations</h2>")[2].partition("</section>")[0]


def test_a_reference_line_is_on_the_curves_own_episodes(taxis):
    folder = SweepFolder(taxis)
    trial = next(t for t in folder.trials if t.method == "static" and t.block == "main")
    run = folder.status(trial).run
    level = validate(run.spec().scenario, run.load_policy())
    assert level != pytest.approx(run.evaluations()[0]["objective"]["mean"])
    records, _ = read_records(folder, folder.statuses())
    comparison = find_comparisons(folder, records)[0]
    lines = untrained_objectives(comparison, trial.fleet)
    assert {c.method: at for at, c in lines}["static"] == level
    drawn = next(taxis.glob("report/figures/learning-steps*.svg")).read_text()
    assert "(untrained)" in drawn


def test_tables_show_the_random_rule_whichever_is_listed_first(taxis):
    table = rows(taxis / "report" / "tables" / "measures-b-town-fairness-weight-9.csv")
    fair, biased = table
    assert (fair["rule"], biased["rule"]) == ("random", "lowest-index")
    assert float(biased["by GGF"]) < float(fair["by GGF"])


def test_every_figure_of_the_paper_is_drawn_and_linked(taxis):
    report = taxis / "report"
    names = [file.name for file in (report / "figures").glob("*.svg")]
    for kind in (
        "gap",
        *("objective", "learning-steps", "learning-cpu", "occupancy", "decision-time", "weight"),
        *("adjusted-prices", "pair", "map-served", "demand", "disaggregation", "earnings-by-rule"),
    ):
        assert any(name.startswith(kind) for name in names), kind
    links = set(re.findall(r'href="((?!#|data:)[^"]+)"', (report / "index.html").read_text()))
    files = {file.relative_to(report).as_posix() for file in report.rglob("*.*")}
    assert links == files - {"index.html", "report.json"}
    assert "percentiles 10 to 90" in next(report.glob("figures/demand*.svg")).read_text()
    assert "share of taxi time" in next(report.glob("figures/occupancy*.svg")).read_text()


def test_describe_leaves_the_demands_percentiles_to_the_report(taxis, cli):
    text = cli("describe", taxis.parent / "town.json").out
    assert f"source: {SCRIPT}" in text and "p90" not in text


def test_names_stay_text(taxis):
    report = taxis / "report"
    page = (report / "index.html").read_text()
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    drawn = set()
    for file in report.glob("figures/*.svg"):
        elements = list(ElementTree.parse(file).iter())
        assert not any(element.tag.endswith("script") for element in elements)
        drawn |= {element.text for element in elements}
    assert {SCRIPT, FORMULA} <= drawn
    cells = {cell for file in report.rglob("*.csv") for row in rows(file) for cell in row.values()}
    assert f"'{FORMULA}" in cells and not any(cell.startswith("=") for cell in cells)
    latex = (report / "tables" / "ranking-b-town-fairness-weight-1.tex").read_text()
    assert r"& =1+1 \$\textbackslash{}x\_\% 北京 &" in latex
    assert r"\textless{}script\textgreater{}" in latex


def test_unfinished_failed_and_damaged_trials_are_named_and_the_rest_reported(tmp_path, cli):
    folder = machines(tmp_path, slice(3), methods=["whittle", "myp", "oft"], seeds=2)
    folder.note(folder.trials[4], state=State.FAILED, error="MemoryError: <full>")
    (folder.run_path(folder.trials[1]) / "evaluations.json").write_text("{")
    result = cli("report", folder.path, "--json")
    text = text_of(Path(result.json["page"]))
    assert "Unfinished. 3 of 6 trials finished, 2 waiting, 1 failed" in text
    assert "Unfinished: myp and oft." in text
    table = rows(folder.path / "report" / "tables" / "ranking-mrp-exponential.csv")
    counts = [(row["method"], row["seeds"], row["unfinished"]) for row in table]
    assert counts == [("whittle", "1", ""), ("myp", "1", "1"), ("oft", "0", "2")]
    assert "(unfinished)" in next(folder.path.glob("report/figures/objective*.svg")).read_text()
    assert "oft_n3_s0 failed: MemoryError: &lt;full&gt;" in text
    assert "whittle_n3_s1/evaluations.json: damaged" in text and "damaged" in result.err
    with pytest.raises(rl_platform.InputError, match="whittle_n3_s1"):
        rl_platform.load_results(folder.path)

    # With one seed each, the lead is measured episode by episode.
    first, second = (folder.status(folder.trials[i]).run.evaluations()[0] for i in (0, 2))
    test = stats.ttest_rel(first["trace"]["objectives"], second["trace"]["objectives"])
    row = rows(folder.path / "report" / "tables" / "ranking-mrp-exponential.csv")[1]
    assert row["lead measured over"] == "20 common episodes"
    assert float(row["lead of the best low"]) == pytest.approx(test.confidence_interval().low)


def test_a_tie_is_no_win_and_seeds_that_differ_are_not_paired(tmp_path):
    blocks = {"a": {"seeds": [0, 1, 2], "methods": ["myp"]}, "b": {"seeds": [3, 4, 5, 6]}}
    folder = machines(tmp_path, methods=["myp", "opt"], blocks=blocks)
    text = text_of(write_report(folder.path))
    assert re.search(r"Fleet of 3 myp \(.\) .* Not clearly ahead of myp \(.\)", text)
    results = rl_platform.load_results(folder.path).query("method == 'myp'")
    scores = [episodes_of(folder.path, own) for _, own in results.groupby("block").trial]
    scores.sort(key=np.mean)
    expected = stats.ttest_ind(*scores[::-1], equal_var=False).confidence_interval()
    last = rows(folder.path / "report" / "tables" / "ranking-mrp-exponential.csv")[-1]
    assert list(expected) == ends(last, "lead of the best")
    assert "The exact optimum, opt," in text
    assert "Rewards in an episode" in text and "how many machines" in text
    assert not re.search(r"\bday|earn|participant", text, re.IGNORECASE)


def test_the_weights_figure_is_at_the_middle_size_as_the_other_figures_are(tmp_path):
    folder = machines(tmp_path, methods=["myp"], fleets=[2, 3, 4], grid={"fairness_weight": [1, 2]})
    page = write_report(folder.path)
    for kind in ("weight", "earnings-by-method"):
        assert "fleet of 3" in next(page.parent.glob(f"figures/{kind}-*.svg")).read_text()
    [table] = page.parent.glob("tables/weight-*.csv")
    assert [(row["weight"], row["fleet"]) for row in rows(table)] == [
        (weight, fleet) for weight in "12" for fleet in "234"
    ]
    assert "The exact optimum, opt," not in text_of(page)


def test_a_search_reports_its_winners_fresh_seeds_only(tmp_path):
    search = {"samples": 2, "asha": False, "space": {"epochs": {"choice": [1, 2]}}}
    settings = {"horizon": 10, **TRAINING}
    folder = machines(
        tmp_path, slice(2), methods="cp-drl", steps=32, settings=settings, search=search
    )
    assert rl_platform.load_results(folder.path).empty
    record = SearchRecord(folder, folder.trials[0].search)
    record.decide()
    machines(tmp_path, slice(2, None), methods="cp-drl", steps=32, settings=settings, search=search)
    results = rl_platform.load_results(folder.path)
    assert list(results.seed) == [0]
    assert list(results.epochs) == [record.winner["settings"]["epochs"]]


def test_an_own_problem_is_reported_without_torch_or_ray_and_old_files_go(tmp_path):
    problem = ROOT / "examples" / "pumps.yaml"
    folder = machines(tmp_path, scenario=str(problem), methods=["myp", "random"])
    script = (
        "import sys; from rl_platform.reports.page import write_report; write_report(sys.argv[1]);"
        "assert not {'torch', 'ray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, folder.path], check=True)
    figures = folder.path / "report" / "figures"
    assert any("-used" in file.name for file in figures.iterdir())

    (figures / "mine.pdf").write_text("kept")
    shutil.rmtree(folder.path / "trials")
    assert "No trial has finished yet" in text_of(write_report(folder.path))
    assert [file.name for file in figures.iterdir()] == ["mine.pdf"]


def test_a_folder_that_is_no_sweep_is_refused(tmp_path, cli):
    result = cli("report", tmp_path)
    assert (result.code, list(tmp_path.iterdir())) == (2, [])
    assert "not a sweep folder" in result.err


@pytest.mark.parametrize("name", [name for name in bundled_sweeps() if name.startswith("paper-")])
def test_the_papers_studies_plan_at_both_scales(name):
    full, quick = (plan_sweep(name, quick=quick).trials for quick in (False, True))
    assert {trial.seed for trial in quick} == {0, 1, 2}
    assert {t.settings["preset"] for t in full if t.steps} == {"paper"}
    assert {trial.arm for trial in quick} <= {trial.arm for trial in full}


#: Axes, grids and text are grey, so a pixel with a hue belongs to the data or to its legend.
COLOURED_PIXELS = """images => images.map(image => {
    const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight * 0.75);
    const context = canvas.getContext("2d");
    context.drawImage(image, 0, 0);
    const {data} = context.getImageData(0, 0, canvas.width, canvas.height);
    let count = 0;
    for (let i = 0; i < data.length; i += 4)
        count += Math.max(...data.slice(i, i + 3)) - Math.min(...data.slice(i, i + 3)) > 40;
    return [image.alt, count];
})"""


@pytest.mark.browser
@pytest.mark.parametrize("width", [1400, 360])
def test_the_page_stands_alone_in_a_browser(taxis, tmp_path, width):
    from playwright.sync_api import sync_playwright

    alone = Path(shutil.copy(taxis / "report" / "index.html", tmp_path))
    requests, complaints = [], []
    with sync_playwright() as playwright:
        options = {"executable_path": shutil.which("chromium"), "args": ["--disable-lcd-text"]}
        page = playwright.chromium.launch(**options).new_page()
        page.set_viewport_size({"width": width, "height": 900})
        page.on("request", lambda request: requests.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda message: complaints.append(str(message)))
        page.goto(alone.as_uri())
        page.locator("details").evaluate_all("all => all.forEach(one => one.open = true)")
        assert page.locator("h1").inner_text() == SCRIPT
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        charts = page.locator("figure img").evaluate_all(COLOURED_PIXELS)
    assert len(charts) == len(list(taxis.glob("report/figures/*.svg"))) > 20
    assert [title for title, pixels in charts if pixels < 50] == []
    assert (complaints, requests) == ([], [alone.as_uri()])
