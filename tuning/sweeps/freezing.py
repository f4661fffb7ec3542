"""Writing a plan into a sweep folder, or adding it to the sweep that is already there."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path

from envs.errors import InputError
from envs.scenario import store_scenario
from tuning.locks import LockHeldError, holding
from tuning.sweeps.folder import SETTLED, SWEEP_FORMAT, State, SweepFolder
from tuning.sweeps.plan import Plan, as_stored, as_text
from tuning.sweeps.trial import Trial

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
    for old in folder.trials:
        for difference in _differences(old, plan):
            differences.setdefault(difference, []).append(old.name)
    if differences:
        lines = [
            f"  {difference} ({names[0]}{f' and {len(names) - 1} more' if names[1:] else ''})"
            for difference, names in list(differences.items())[:MOST_DIFFERENCES_SHOWN]
        ]
        raise InputError(
            f"{folder.path} holds a sweep with other settings:\n" + "\n".join(lines) + "\n"
            "A sweep can gain seeds, fleets, methods, grid values and blocks. "
            "For anything else, choose another --out."
        )
    known = {trial.name for trial in folder.trials}
    return [*folder.trials, *(trial for trial in plan.trials if trial.name not in known)]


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


def _differences(old: Trial, plan: Plan) -> list[str]:
    if old.arm not in plan.arms:
        return [f"{old.arm}: in the folder, but no longer in the sweep"]
    *candidates, new = plan.arms[old.arm].trials(old.fleet, [old.seed])
    if old.candidate:
        new = next((trial for trial in candidates if trial.name == old.name), new)
    before, after = old.settings, new.settings
    return [
        f"{key}: was {as_text(before.get(key)):.200}, now {as_text(after.get(key)):.200}"
        for key in {**before, **after}
        if before.get(key) != after.get(key)
    ]


def _refuse_foreign_folder(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise InputError(f"{path}: is a file, not a folder")
    # With the lock there, the folder is one whose first driver died before it wrote the sweep.
    if path.is_dir() and any(path.iterdir()) and not SweepFolder(path).lock.exists():
        raise InputError(f"{path}: not empty and not a sweep folder; choose another --out")
