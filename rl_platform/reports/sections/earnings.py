"""What participants collect in single episodes, from the worst off to the best."""

from collections.abc import Sequence

import numpy as np

from envs.core.words import Words
from rl_platform.reports.charts import Chart, Drawing, marked
from rl_platform.reports.comparisons import Comparison, Contender
from rl_platform.reports.sections.fairness import every_rule, rule_look
from rl_platform.reports.sections.parts import (
    MOST_LINES,
    Section,
    drawn,
    row_of,
    shared_words,
    tables_of,
)
from rl_platform.reports.tables import Column

MARKER_EVERY = 25


def earnings_section(comparisons: Sequence[Comparison]) -> Section:
    drawings, tables = [], []
    for comparison in drawn(comparisons):
        fleet, subject = comparison.focus, comparison.subject
        ranked = comparison.ranked(fleet)
        for best in [c for c in ranked if len(c.rules(fleet)) > 1][:1]:
            lines = [(str(rule), rule_look(rule), best, rule) for rule in best.rules(fleet)]
            drawings.append(_spread("rule", comparison, f"{subject}, {best.name}", lines))
        by_method = [(c.name, c.look, c, c.rules(fleet)[0]) for c in ranked[:MOST_LINES]]
        drawings.append(_spread("method", comparison, subject, by_method))
    for comparison in comparisons:
        words = comparison.words
        shown = {
            "day_participant": Column(f"mean {words.earnings}"),
            "day_gini": Column("Gini index"),
            "day_worst_to_mean": Column("worst / mean", "share"),
            "day_platform": Column(f"platform's {words.earnings}"),
        }
        rows = [row_of(c, fleet, shown, rule) for fleet, c, rule in every_rule(comparison)]
        tables += tables_of("earnings", _heading(words), comparison, rows)
    words = shared_words(comparisons)
    note = (
        f"Each {words.participant}'s undiscounted {words.earnings} in {words.an_episode}, from the "
        f"lowest to the highest, averaged over {words.episodes}. Flatter is fairer."
    )
    return Section(_heading(words), note, drawings, tables)


def _heading(words: Words) -> str:
    return f"{words.earnings} in {words.an_episode}".capitalize()


def _spread(
    by: str,
    comparison: Comparison,
    subject: str,
    lines: Sequence[tuple[str, int, Contender, str | None]],
) -> Drawing:
    fleet, words = comparison.focus, comparison.words
    name, heading = f"earnings-by-{by} {comparison.title}", _heading(words)
    chart = Chart(name, f"{heading}, by {by}", f"{subject}, fleet of {fleet:,}")
    for place, (label, look, contender, rule) in enumerate(lines):
        traces = [evaluation.trace() for evaluation in contender.evaluations(fleet, rule)]
        percentiles = np.mean([trace["earnings_percentiles"] for trace in traces], axis=0)
        turns = MARKER_EVERY * place // len(lines), MARKER_EVERY
        (line,) = chart.axes.plot(percentiles, markevery=turns, **marked(look))
        chart.explain(label, chart.keep_visible(line))
    return chart.finish(f"percentile of the {words.participants}", heading.lower())
