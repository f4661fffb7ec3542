"""Learning curves, against steps and against CPU time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import EngFormatter, MaxNLocator

from rl_platform.reports.charts import GREY, Chart, Drawing, colour, marked
from rl_platform.reports.comparisons import Comparison, Contender
from rl_platform.reports.records import Record
from rl_platform.reports.sections.parts import MOST_LINES, MOST_PROBLEMS_DRAWN, Section
from rl_platform.reports.statistics import OBJECTIVE

AXES = {"steps": "steps", "cpu_seconds": "CPU seconds"}
MARKERS_PER_LINE = 5


def learning_section(comparisons: Sequence[Comparison]) -> Section:
    begun = [(comparison, found) for comparison in comparisons if (found := _curves(comparison))]
    drawings = []
    for comparison, curves in begun[:MOST_PROBLEMS_DRAWN]:
        fleets = sorted(curves)
        middle = [fleets[len(fleets) // 2]] if len(begun) == 1 else []
        shown = sorted({fleets[0], *middle, fleets[-1]})
        drawings += [_chart(comparison, n, curves[n], key) for key in AXES for n in shown]
    note = (
        "The objective on a few fixed validation episodes, which are not those of the final "
        "evaluation. A line is the mean of the seeds that have got furthest, and its band runs "
        "from the lowest of them to the highest."
    )
    return Section("Learning", note, drawings)


def _curves(comparison: Comparison) -> dict[int, dict[Contender, list[Record]]]:
    """By the fleet size of training."""
    curves: dict[int, dict[Contender, list[Record]]] = {}
    for contender in dict.fromkeys([*comparison.leading(), *comparison.contenders]):
        for record in contender.records:
            if len(record.curve["steps"]):
                curves.setdefault(record.trial.fleet, {}).setdefault(contender, []).append(record)
    return curves


def _chart(
    comparison: Comparison, fleet: int, curves: dict[Contender, list[Record]], key: str
) -> Drawing:
    subtitle = f"{comparison.title}, fleet of {fleet:,}"
    chart = Chart(
        f"learning-{key} {comparison.title} n{fleet}", f"Learning by {AXES[key]}", subtitle
    )
    for contender, records in [*curves.items()][:MOST_LINES]:
        length = max(len(record.curve[key]) for record in records)
        furthest = [record.curve for record in records if len(record.curve[key]) == length]
        along = np.mean([curve[key] for curve in furthest], axis=0)
        scores = np.array([curve["objective"] for curve in furthest])
        every = max(1, length // MARKERS_PER_LINE)
        (line,) = chart.axes.plot(
            along, scores.mean(axis=0), markevery=every, **marked(contender.look)
        )
        chart.explain(contender.name, line)
        low, high = scores.min(axis=0), scores.max(axis=0)
        chart.axes.fill_between(along, low, high, facecolor=colour(contender.look), alpha=0.15)
    if untrained := [c for c in comparison.ranked(fleet) if not c.trained]:
        level = untrained[0].estimate(OBJECTIVE, fleet).value or 0
        chart.explain(
            f"{untrained[0].name} (untrained)", chart.axes.axhline(level, linestyle=":", color=GREY)
        )
    chart.axes.set_xlim(left=0)
    chart.axes.xaxis.set_major_locator(MaxNLocator(6))
    if key == "steps":
        chart.axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    return chart.finish(AXES[key], "objective")
