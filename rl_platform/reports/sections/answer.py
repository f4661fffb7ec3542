"""Which method is best at each fleet size, by how much, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass

from rl_platform.reports.comparisons import OPTIMUM, Comparison, Contender
from rl_platform.reports.sections.parts import tables_of
from rl_platform.reports.tables import FLEET, METHOD, Column, Row, Table, decimals_for
from tuning.evaluation.estimates import UNDEFINED, Estimate
from tuning.sweeps.results.statistics import OBJECTIVE

MOST_NAMED = 3
SEEDS, UNFINISHED = Column("seeds", "count"), Column("unfinished", "count")


@dataclass(frozen=True)
class Verdict:
    """The best contender at one fleet size. doubt: empty where it is clearly ahead of all."""

    fleet: int
    best: str
    score: str
    lead: str
    doubt: str


@dataclass(frozen=True)
class Answer:
    title: str
    verdicts: list[Verdict]
    tables: list[Table]


def answer(comparison: Comparison) -> Answer:
    verdicts: list[Verdict] = []
    rows: list[Row] = []
    for fleet in comparison.fleets:
        ranked, bound = comparison.ranked(fleet), comparison.bound(fleet)
        leads = comparison.leads[fleet]
        rivals = {c: lead for c, lead in leads.items() if c.method != OPTIMUM}
        verdicts.append(_verdict(comparison, fleet, comparison.best(fleet), rivals))
        for contender in ranked:
            lead, basis = leads.get(contender, (UNDEFINED, None))
            objective = contender.estimate(OBJECTIVE, fleet)
            rows.append(
                {
                    FLEET: fleet,
                    METHOD: contender.name,
                    Column("objective"): objective,
                    Column("share of bound", "share"): comparison.share(contender, fleet),
                    Column("bound", "text"): bound and bound.words,
                    Column("exact objective"): contender.estimate("exact_objective", fleet).value,
                    Column("lead of the best"): lead,
                    Column("relative lead", "share"): _relative(lead, objective),
                    Column("lead measured over", "text"): basis,
                    SEEDS: len(contender.evaluations(fleet)),
                    UNFINISHED: contender.missing(fleet) or None,
                }
            )
        for contender in comparison.contenders:
            if contender not in ranked and (missing := contender.missing(fleet)):
                rows.append({FLEET: fleet, METHOD: contender.name, SEEDS: 0, UNFINISHED: missing})
    tables = tables_of("ranking", "Every method", comparison, rows)
    return Answer(comparison.subject, verdicts, tables)


def _verdict(
    comparison: Comparison,
    fleet: int,
    best: Contender,
    leads: dict[Contender, tuple[Estimate, str]],
) -> Verdict:
    objective, bound = best.estimate(OBJECTIVE, fleet), comparison.bound(fleet)
    assert objective.value is not None
    spec = f"z,.{decimals_for([objective.value])}f"
    score = f"Objective {objective.value:{spec}}"
    if bound and (share := comparison.share(best, fleet)) is not None:
        score += f", {share:.1%} of the {bound.words}"
    awaited = [c.name for c in comparison.contenders if c.missing(fleet)]
    doubts = [f"Unfinished: {_listed(awaited, 'and')}."] if awaited else []
    if not leads:
        lone = "Nothing else has a result here."
        return Verdict(fleet, best.name, f"{score}.", lone, " ".join(doubts))

    second, (lead, basis) = next(iter(leads.items()))
    relative = _relative(lead, second.estimate(OBJECTIVE, fleet))
    sentence = f"Leads {second.name} by {lead.value:{spec}}"
    if relative is not None:
        sentence += f" ({relative:z.1%})"
    if lead.interval:
        low, high = lead.interval
        sentence += f"; 95% interval {low:{spec}} to {high:{spec}}, over {basis}"
    close = [c.name for c, (gap, _) in leads.items() if not gap.interval or gap.interval[0] <= 0]
    if close:
        doubts.append(f"Not clearly ahead of {_listed(close, 'or')}.")
    if any(c.trained and len(c.evaluations(fleet)) == 1 for c in (best, *leads)):
        doubts.append("One seed cannot show how much training varies.")
    return Verdict(fleet, best.name, f"{score}.", f"{sentence}.", " ".join(doubts))


def _relative(lead: Estimate, objective: Estimate) -> float | None:
    """The lead as a share of the other's objective, which must be positive."""
    if lead.value is None or objective.value is None or objective.value <= 0:
        return None
    return lead.value / objective.value


def _listed(names: Sequence[str], word: str) -> str:
    # Names may hold commas.
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return f" {word} ".join(names[:MOST_NAMED]) + more
