"""What ran, so that a reader can judge it and run it again."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from rl_platform.reports.comparisons import Comparison, spelt_out
from rl_platform.reports.sections.parts import Section, tables_of
from rl_platform.reports.tables import METHOD, Column, Row
from tuning.sweeps.results.records import Record


def setup_section(comparisons: Sequence[Comparison]) -> Section:
    tables = []
    for comparison in comparisons:
        rows: list[Row] = []
        for contender in comparison.contenders:
            # A search chooses afresh at each fleet size.
            by_choice = defaultdict(list)
            for record in contender.records:
                by_choice[", ".join(spelt_out(record.chosen))].append(record)
            rows += [_row(contender.name, own, chosen) for chosen, own in by_choice.items()]
        tables += tables_of("setup", "Trials", comparison, rows)
    scenarios = {c.scenario.name: c.scenario for c in comparisons}
    sources = []
    for name, scenario in scenarios.items():
        origin = scenario.provenance
        parts = [scenario.description, origin.get("source") if isinstance(origin, dict) else origin]
        if sentences := [str(part).strip().rstrip(".") for part in parts if part]:
            sources.append(f"{name}: {'. '.join(sentences)}.")
    note = " ".join([*sources, "Settings that are not listed have their defaults."])
    return Section("Set-up", note, tables=tables)


def _row(name: str, records: Sequence[Record], chosen: str) -> Row:
    trial, finished = records[0].trial, [record for record in records if record.evaluations]
    changes = {key: value for key, value in trial.changes.items() if key != "fleet"}
    fleets = sorted({record.trial.fleet for record in records})
    seconds = [record.cpu_seconds for record in finished if trial.steps]
    episodes = (e.episodes for record in finished for e in record.evaluations)
    return {
        METHOD: name,
        Column("runs", "text"): trial.method if trial.method != trial.label else None,
        Column("fleets", "text"): ", ".join(map(str, fleets)),
        Column("finished", "text"): f"{len(finished)} of {len(records)}",
        Column("steps", "count"): trial.steps or None,
        Column("mean CPU seconds"): fmean(seconds) if seconds else None,
        Column("episodes", "count"): min(episodes, default=None),
        Column("settings", "text"): ", ".join(spelt_out(changes)) or None,
        Column("chosen by search", "text"): chosen or None,
    }
