"""What a search remembers between drivers: its reports to ASHA, and its winner."""

from statistics import fmean
from typing import Any

from envs.files.formats import Format
from tuning.evaluation.estimates import headline
from tuning.runs.folder import RunFolder
from tuning.sweeps.store.folder import State, SweepFolder
from tuning.sweeps.store.trial import Trial

SEARCH_FORMAT = Format("rl-platform/search", 1)


class SearchRecord:
    """reports: each candidate's `trial`, `steps` and `objective` at each rung, in order.

    winner: the winning candidate's `trial` and its `settings` from the search space.
    """

    def __init__(self, folder: SweepFolder, search: str) -> None:
        self._folder, self._search = folder, search
        self._path = folder.path / "searches" / f"{search}.json"
        body = SEARCH_FORMAT.read(self._path) if self._path.exists() else {}
        self.reports: list[dict[str, Any]] = body.get("reports", [])
        self.winner: dict[str, Any] | None = body.get("winner")

    def save(self) -> None:
        self._path.parent.mkdir(exist_ok=True)
        SEARCH_FORMAT.write(self._path, {"reports": self.reports, "winner": self.winner})

    def decide(self) -> bool:
        """Choose the finished candidate with the best evaluation, once and for all."""
        if self.winner is None:
            trials = [t for t in self._folder.trials if t.search == self._search and t.candidate]
            finished = [s for s in map(self._folder.status, trials) if s.state == State.FINISHED]
            if not finished:
                return False
            best = max(finished, key=lambda status: _score(status.run)).trial
            drawn = {key: best.changes[key] for key in best.settings["search"]["space"]}
            self.winner = {"trial": best.name, "settings": drawn}
            self.save()
        return True


def _score(run: RunFolder) -> float:
    values = [headline(evaluation).value for evaluation in run.evaluations()]
    return fmean(value for value in values if value is not None)


def winning_settings(folder: SweepFolder, trial: Trial) -> dict[str, Any]:
    """The settings that a search chose for this trial; empty where none did."""
    if trial.search is None or trial.candidate:
        return {}
    winner = SearchRecord(folder, trial.search).winner
    return winner["settings"] if winner else {}
