"""Tune's ASHA, with one set of rungs for each search, and rungs that outlive the driver."""

import math
from types import SimpleNamespace
from typing import Any

from ray.tune.schedulers import ASHAScheduler, FIFOScheduler

from tuning.sweeps.store.folder import State, SweepFolder
from tuning.sweeps.store.searches import SearchRecord
from tuning.sweeps.store.trial import Trial


class Rungs:
    """One search's ASHA. Tune restores its own with empty rungs, so this replays a record."""

    def __init__(self, record: SearchRecord, steps: int, grace: float, reduction: float) -> None:
        first = math.ceil(steps * grace)
        count = math.ceil(math.log(steps / first, reduction))
        self._milestones = [first * reduction**rung for rung in range(count)]
        self._steps, self._record = steps, record
        self._reached: dict[str, float] = {}
        self._asha = ASHAScheduler(
            time_attr="steps",
            metric="objective",
            mode="max",
            max_t=steps,
            grace_period=first,
            reduction_factor=reduction,
            stop_last_trials=False,
        )
        for report in record.reports:
            self._tell(**report)

    def goes_on(self, trial: str, steps: int, objective: float | None) -> bool:
        """Judge a candidate, if it has reached a rung that it had not reached before."""
        passed = [milestone for milestone in self._milestones if milestone <= steps]
        if objective is None or steps >= self._steps or not passed:
            return True
        if passed[-1] <= self._reached.get(trial, 0):
            return True
        self._record.reports.append({"trial": trial, "steps": steps, "objective": objective})
        self._record.save()
        return self._tell(trial, steps, objective)

    def _tell(self, trial: str, steps: int, objective: float) -> bool:
        stand_in = SimpleNamespace(trial_id=trial)
        if trial not in self._reached:
            self._asha.on_trial_add(None, stand_in)
        self._reached[trial] = steps
        result = {"steps": steps, "objective": objective}
        return self._asha.on_trial_result(None, stand_in, result) != ASHAScheduler.STOP


class SearchScheduler(FIFOScheduler):
    """Runs trials in order, and stops the candidates that their search's ASHA gives up."""

    def __init__(self, folder: SweepFolder, trials: list[Trial]) -> None:
        super().__init__()
        self._folder = folder
        self._candidates = {
            trial.name: trial
            for trial in trials
            if trial.candidate and trial.settings["search"]["asha"]
        }
        one_of_each = {str(trial.search): trial for trial in self._candidates.values()}
        self._rungs = {
            search: Rungs(SearchRecord(folder, search), t.steps, **t.settings["search"]["asha"])
            for search, t in one_of_each.items()
        }

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        candidate = self._candidates.get(trial.config["trial"])
        if candidate is None or self._rungs[str(candidate.search)].goes_on(
            candidate.name, result["steps"], result.get("objective")
        ):
            return self.CONTINUE
        self._folder.note(candidate, state=State.STOPPED, steps=result["steps"])
        return self.STOP
