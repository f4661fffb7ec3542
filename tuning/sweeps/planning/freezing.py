"""Writing a plan into a sweep folder, or adding it to the sweep that is already there."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any

from envs.core.settings import ProblemSettings
from envs.errors import InputError
from envs.files.locks import LockHeldError, holding
from envs.scenarios.scenario import store_scenario
from policies.registry import find_method
from tuning.runs.folder import RunFolder
from tuning.runs.resuming import changed_keys, is_correction, kept_defaults
from tuning.runs.spec import settings_then
from tuning.sweeps.planning.plan import Plan, as_stored, as_text
from tuning.sweeps.store.folder import SETTLED, SWEEP_FORMAT, State, SweepFolder
from tuning.sweeps.store.frozen_runs import store_code
from tuning.sweeps.store.trial import Trial

MOST_DIFFERENCES_SHOWN = 12


def pending_trials(plan: Plan, folder: SweepFolder) -> list[Trial]:
    """The trials that running the plan into the folder would run. Writes nothing."""
    return [t for t in _merged_trials(plan, folder) if folder.status(t).state not in SETTLED]


def _merged_trials(plan: Plan, folder: SweepFolder) -> list[Trial]:
    """The folder's trials and then the plan's new ones. Refuses a plan that changes old ones."""
    if not folder.exists:
        _refuse_foreign_folder(folder.path)
        return list(plan.trials)
    differences: dict[str, list[str]] = {}
    kept: dict[tuple[str, int | None], dict[str, Any]] = {}
    trials = []
    for old in folder.trials:
        trial, changed, defaults = _compared(old, plan, folder)
        kept[old.arm, old.fleet] = kept[old.arm, None] = defaults
        trials.append(trial)
        for difference in changed:
            differences.setdefault(difference, []).append(old.name)
    if differences:
        lines = [
            f"  {difference} ({names[0]}{f' and {len(names) - 1} more' if names[1:] else ''})"
            for difference, names in list(differences.items())[:MOST_DIFFERENCES_SHOWN]
        ]
        raise InputError(
            f"{folder.path} holds a sweep with other settings:\n" + "\n".join(lines) + "\n"
            "A sweep can gain seeds, fleets, methods, grid values, blocks and a backtest. "
            "For anything else, choose another --out."
        )
    known = {trial.name for trial in folder.trials}
    added = [trial for trial in plan.trials if trial.name not in known]
    return [
        *trials,
        *(_with(t, kept.get((t.arm, t.fleet), kept.get((t.arm, None), {}))) for t in added),
    ]


def _with(trial: Trial, defaults: dict[str, Any]) -> Trial:
    """New seeds and fleets take the defaults that their arm began with, to stay comparable."""
    settings = trial.settings | defaults
    return replace(trial, settings=settings, steps=settings["steps"])


@contextmanager
def claimed(path: Path, *, shared: bool = False, patience: float = 1) -> Iterator[None]:
    """Be the folder's only driver, or one of the array tasks that share it."""
    folder = SweepFolder(path)
    if not folder.exists:
        _refuse_foreign_folder(folder.path)
    with ExitStack() as stack:
        try:
            folder.path.mkdir(parents=True, exist_ok=True)
            stack.enter_context(holding(folder.lock, shared=shared, patience=patience))
        except LockHeldError:
            raise InputError(
                f"{folder.path}: another driver is running this sweep; see `status` and `cancel`"
            ) from None
        except OSError as error:
            raise InputError(f"{folder.path}: cannot write there ({error.strerror})") from None
        yield


def freeze(plan: Plan, path: Path) -> SweepFolder:
    """Store all that the trials need, so that later edits reach no queued job. Claim it first."""
    folder = SweepFolder(path)
    trials = _merged_trials(plan, folder)
    for part in ("scenarios", "progress", "trials"):
        (folder.path / part).mkdir(exist_ok=True)
    for fingerprint, scenario in plan.scenarios.items():
        store_scenario(folder.scenario_path(fingerprint), scenario)
    for code in plan.code:
        store_code(folder, code)
    for recording in plan.recordings:
        folder.recording_path(recording.digest).parent.mkdir(exist_ok=True)
        recording.write(folder.recording_path(recording.digest))
    body = {
        **plan.definition.header.model_dump(),
        "definition": as_stored(plan.definition.record),
        "trials": [asdict(trial) for trial in trials],
    }
    SWEEP_FORMAT.write(folder.file, body, indent=None)
    frozen = SweepFolder(path)
    frozen.clear_stop()
    for status in frozen.statuses():
        if status.state == State.FAILED:
            state = State.PAUSED if status.progress.steps else State.WAITING
            frozen.note(status.trial, state=state, error=None, traceback=None)
    return frozen


def _compared(
    old: Trial, plan: Plan, folder: SweepFolder
) -> tuple[Trial, list[str], dict[str, Any]]:
    """The trial to go on with, the changes that forbid it, and the defaults that it keeps."""
    if old.arm not in plan.arms:
        return old, [f"{old.arm}: in the folder, but no longer in the sweep"], {}
    arm = plan.arms[old.arm]
    *candidates, new = arm.trials(old.fleet, [old.seed])
    if old.candidate:
        new = next((trial for trial in candidates if trial.name == old.name), new)
    method = find_method(arm.variant.method, arm.scenario)
    implied = _problem_defaults(type(arm.scenario.settings)) | settings_then(method, old.settings)
    before, after = as_stored(implied) | old.settings, new.settings
    if method.code and method.code.our_module and before["method"] == after["method"]:
        before["method source"] = after["method source"]
    # A backtest changes no policy, so it may be added or changed.
    resumed = replace(old, backtest=None if old.candidate else new.backtest)
    if not (changed := changed_keys(before, after)):
        return resumed, [], {}
    scenario = arm.scenario if old.scenario == new.scenario else folder.scenario(old)
    begun = RunFolder(folder.run_path(old)).begun
    if new.name == old.name and is_correction((before, scenario), (after, arm.scenario), begun):
        return new, [], {}
    chosen = [*old.changes, *new.changes, *(["steps"] if arm.steps else [])]
    kept = kept_defaults(method, before, after, chosen)
    refused = [_difference(k, before.get(k), after.get(k)) for k in changed if k not in kept]
    return resumed, refused, kept


@cache
def _problem_defaults(kind: type[ProblemSettings]) -> dict[str, Any]:
    """The value of each setting in a trial that was stored before the setting existed."""
    return kind.stored({}, "the defaults").model_dump(mode="json")


def _difference(key: str, before: Any, after: Any) -> str:
    if key.endswith(" source") and before and after:
        return f"the source of the {key.removesuffix(' source')} has been edited"
    return f"{key}: was {as_text(before):.200}, now {as_text(after):.200}"


def _refuse_foreign_folder(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise InputError(f"{path}: is a file, not a folder")
    # With the lock there, the folder is one whose first driver died before it wrote the sweep.
    if path.is_dir() and any(path.iterdir()) and not SweepFolder(path).lock.exists():
        raise InputError(f"{path}: not empty and not a sweep folder; choose another --out")
