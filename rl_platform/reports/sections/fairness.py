"""Who gets what: welfare measures, disaggregation rules and the fairness weight."""

from collections import defaultdict
from collections.abc import Sequence

from envs.fairness.disaggregation import RULES
from rl_platform.reports.charts import (
    COLOURS,
    Chart,
    Drawing,
    Series,
    against_fleet,
    colour,
    marked,
)
from rl_platform.reports.comparisons import Comparison, Contender, spelt_out
from rl_platform.reports.sections.parts import (
    FLEET,
    METHOD,
    MOST_LINES,
    MOST_PROBLEMS_DRAWN,
    Section,
    drawn,
    has_types,
    shared_words,
    tables_of,
)
from rl_platform.reports.tables import Cell, Column, Table
from tuning.sweeps.planning.plan import as_text

WEIGHT = "fairness_weight"
MOST_RULE_PLOTS = 3
RULE = Column("rule", "text")
MEASURES = {"mean": "by mean", "ggf": "by GGF", "nash": "by Nash", "maxmin": "by max-min"}
#: A rule keeps its colour from figure to figure.
RULE_LOOKS: dict[str | None, int] = {rule: look for look, rule in enumerate(RULES)}
PLAIN_GAP = (
    "everyone has the same expected value, so a gap between the mean and another measure is "
    "sampling noise, which shrinks with more episodes. Under lowest-index, the biased rule, it is "
    "real."
)
TYPED_GAP = (
    "the members of a type have the same expected value, so the measures are those of the types' "
    "values. Under lowest-index, the biased rule, they differ within a type too."
)


def fairness_section(comparisons: Sequence[Comparison]) -> Section:
    drawings, tables = [], []
    for comparison in drawn(comparisons):
        for contender in _with_several_rules(comparison)[:MOST_RULE_PLOTS]:
            drawings += _by_rule(comparison, contender)
    for comparison in comparisons:
        rows: list[list[Cell]] = []
        for fleet, contender, rule in every_rule(comparison):
            objectives = [contender.estimate(f"objective_{m}", fleet, rule) for m in MEASURES]
            platform = contender.estimate("platform_value", fleet, rule)
            ggf = contender.estimate("objective_ggf", fleet, rule).value or 0
            earns = [platform, platform.value / ggf if ggf > 0 else None] if platform.value else []
            rows.append([fleet, contender.name, rule, *objectives, *(earns or [None, None])])
        columns = [FLEET, METHOD, RULE, *map(Column, MEASURES.values())]
        columns += [Column("platform value"), Column("platform / GGF objective", "share")]
        tables += tables_of("measures", "Objective by each measure", comparison, columns, rows)
    note = (
        f"A policy says how many {shared_words(comparisons).participants} take each action, and a "
        "disaggregation rule says which. "
        f"Under random and lowest-income {TYPED_GAP if has_types(comparisons) else PLAIN_GAP} "
        "Nash welfare is blank where a value is not positive."
    )
    return Section("Fairness", note, drawings, tables)


def weight_section(comparisons: Sequence[Comparison]) -> Section:
    """For problems that differ in the fairness weight alone."""
    families: dict[tuple[str, str], list[Comparison]] = defaultdict(list)
    for comparison in sorted(comparisons, key=lambda comparison: comparison.problem[WEIGHT]):
        if comparison.fleets:
            rest = {key: value for key, value in comparison.problem.items() if key != WEIGHT}
            families[comparison.scenario.name, as_text(rest)].append(comparison)
    drawings: list[Drawing] = []
    tables = []
    for family in (family for family in families.values() if len(family) > 1):
        first = family[0]
        title = first.title.replace(f", {spelt_out({WEIGHT: first.problem[WEIGHT]})[0]}", "")
        rows: list[list[Cell]] = [
            [
                f"{comparison.problem[WEIGHT]:g}",
                fleet,
                contender.name,
                contender.estimate("platform_value", fleet),
                contender.estimate("welfare_mean", fleet),
            ]
            for comparison in family
            for fleet, contender in comparison.standings()
        ]
        columns = [Column("weight", "text"), FLEET, METHOD]
        columns += [Column("platform value"), Column("mean welfare")]
        tables.append(Table(f"weight {title}", f"Fairness weight: {title}", columns, rows))
        if len(drawings) < MOST_PROBLEMS_DRAWN:
            drawings += _trade_off(title, family)
    note = (
        f"The platform's value and the welfare of the {shared_words(comparisons).participants} as "
        "the latter gets more weight, λ. "
        "The axes zoom in on the points: the table says whether they differ by more than noise."
    )
    return Section("Fairness weight", note, drawings, tables)


def every_rule(comparison: Comparison) -> list[tuple[int, Contender, str | None]]:
    return [(n, c, rule) for n, c in comparison.standings() for rule in c.rules(n)]


def _with_several_rules(comparison: Comparison) -> list[Contender]:
    return [c for c in comparison.leading() if len(c.rules(c.fleets[0])) > 1]


def rule_look(rule: str | None) -> int:
    return RULE_LOOKS.get(rule, len(RULE_LOOKS))


def _by_rule(comparison: Comparison, contender: Contender) -> list[Drawing]:
    series = [Series("mean", len(COLOURS) - 1, contender.by_fleet("objective_mean"))]
    for rule in contender.rules(contender.fleets[0]):
        series.append(
            Series(f"GGF, {rule}", rule_look(rule), contender.by_fleet("objective_ggf", rule))
        )
    name, subject = (f"{of}, {contender.name}" for of in (comparison.title, comparison.subject))
    heading = "Fair against biased disaggregation"
    return against_fleet(f"disaggregation {name}", heading, subject, "objective", series)


def _trade_off(title: str, family: Sequence[Comparison]) -> list[Drawing]:
    fleets = sorted({fleet for comparison in family for fleet in comparison.fleets})
    fleet = max(fleets, key=lambda size: sum(size in comparison.fleets for comparison in family))
    paths: dict[tuple[str, int], dict[float, tuple[float, ...]]] = defaultdict(dict)
    for comparison in family:
        for contender in comparison.ranked(fleet):
            point = (contender.estimate(k, fleet).value for k in ("welfare_mean", "platform_value"))
            weight = comparison.problem[WEIGHT]
            paths[contender.name, contender.look][weight] = tuple(value or 0 for value in point)
    paths = {key: path for key, path in paths.items() if len(path) > 1}
    if not paths:
        return []
    who = family[0].words.participants
    chart = Chart(f"weight {title}", f"Platform against {who}", f"{title}, fleet of {fleet:,}")
    for (name, look), path in [*paths.items()][:MOST_LINES]:
        chart.explain(name, *chart.axes.plot(*zip(*path.values(), strict=True), **marked(look)))
        sharing = defaultdict(list)
        for weight, place in path.items():
            sharing[place].append(f"{weight:g}")
        for turn, ((welfare, platform), weights) in enumerate(sharing.items()):
            chart.axes.annotate(
                f"λ = {', '.join(weights)}",
                (welfare, platform),
                xytext=(-5, -9) if turn % 2 else (5, 4),
                textcoords="offset points",
                ha="right" if turn % 2 else "left",
                color=colour(look),
                bbox={"color": "white", "alpha": 0.8, "pad": 0.5},
                size=8,
            )
    chart.axes.margins(0.2)
    chart.axes.locator_params(nbins=5)
    return [chart.finish(f"mean welfare of the {who}", "platform value")]
