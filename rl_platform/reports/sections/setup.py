"""What ran, so that a reader can judge it and run it again."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from rl_platform.reports.comparisons import Comparison, spelt_out
from rl_platform.reports.records import Record
from rl_platform.reports.sections.parts import METHOD, Section, tables_of
from rl_platform.reports.tables import Cell, Column

COLUMNS = (
    METHOD,
    Column("runs", "text"),
    Column("fleets", "text"),
    Column("finished", "text"),
    Column("steps", "count"),
    Column("mean CPU seconds"),
    Column("episodes", "count"),
    Column("settings", "text"),
    Column("chosen by search", "text"),
)


def setup_section(comparisons: Sequence[Comparison]) -> Section:
    tables = []
    for comparison in comparisons:
        rows: list[list[Cell]] = []
        for contender in comparison.contenders:
            # A search chooses afresh at each fleet size.
            by_choice = defaultdict(list)
            for record in contender.records:
                by_choice[", ".join(spelt_out(record.chosen))].append(record)
            rows += [[contender.name, *_row(own), key or None] for key, own in by_choice.items()]
        tables += tables_of("setup", "Trials", comparison, COLUMNS, rows)
    scenarios = {c.scenario.name: c.scenario for c in comparisons}
    sources = []
    for name, scenario in scenarios.items():
        origin = scenario.provenance
        parts = [scenario.description, origin.get("source") if isinstance(origin, dict) else origin]
        if sentences := [str(part).strip().rstrip(".") for part in parts if part]:
            sources.append(f"{name}: {'. '.join(sentences)}.")
    note = " ".join([*sources, "Settings that are not listed have their defaults."])
    return Section("Set-up", note, tables=tables)


def _row(records: Sequence[Record]) -> list[Cell]:
    trial, finished = records[0].trial, [record for record in records if record.evaluations]
    changes = {key: value for key, value in trial.changes.items() if key != "fleet"}
    return [
        trial.method if trial.method != trial.label else None,
        ", ".join(map(str, sorted({record.trial.fleet for record in records}))),
        f"{len(finished)} of {len(records)}",
        trial.steps or None,
        fmean(record.cpu_seconds for record in finished) if finished and trial.steps else None,
        min((e.episodes for record in finished for e in record.evaluations), default=None),
        ", ".join(spelt_out(changes)) or None,
    ]
