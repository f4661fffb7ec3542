"""A run on disk: its settings, metrics, policy and evaluations."""

import json
import platform
import re
import shutil
from collections.abc import Collection
from importlib import metadata
from pathlib import Path
from typing import Any

from envs.errors import InputError
from envs.files.atomic import write_text
from envs.files.formats import Format
from envs.scenarios.scenario import RUN_SCENARIO, Scenario, store_scenario, stored_scenario
from policies.core.policy import LabelledPolicy, Policy
from policies.registry import find_method, untrained_policy
from tuning.runs.resuming import changed_keys, is_correction, kept_defaults
from tuning.runs.spec import RunSpec, code_settings

RUN_FORMAT = Format("rl-platform/run", 2)
EVALUATIONS_FORMAT = Format("rl-platform/evaluations", 1)
PACKAGES = (
    "rl-platform",
    "ray",
    "torch",
    "torch-geometric",
    "gymnasium",
    "numba",
    "numpy",
    "scipy",
)


class RunFolder:
    """`run.json` is written first and `evaluations.json` last, so they mark the run's stage."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        self._run = self.path / "run.json"
        self._scenario = self.path / RUN_SCENARIO
        self._metrics = self.path / "metrics.jsonl"
        self._evaluations = self.path / "evaluations.json"

    @property
    def exists(self) -> bool:
        return self._run.is_file()

    @property
    def finished(self) -> bool:
        return self._evaluations.is_file()

    @property
    def begun(self) -> bool:
        """Whether it holds any result of training or evaluation."""
        return self.finished or bool(self.metrics()) or any(self.path.glob("checkpoints/*"))

    def open_for(
        self, spec: RunSpec, command: str | None = None, given: Collection[str] = ()
    ) -> None:
        """Start this run here, or check that it is the one that is here already.

        given: the settings that the user chose; the others were defaults.
        """
        if self.exists:
            if not self._is_correction(spec):
                self._refuse_another_run(spec)
                return
            self._run.unlink()
            for leftover in ("metrics.jsonl", "validation.json"):
                (self.path / leftover).unlink(missing_ok=True)
            shutil.rmtree(self.path / "tensorboard", ignore_errors=True)
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: is a file; a run needs a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        if any(p.name[0] != "." and p != self._scenario for p in self.path.iterdir()):
            raise InputError(f"{self.path}: holds other files; give a new or empty folder")
        store_scenario(self._scenario, spec.scenario)
        origin = {
            "scenario": spec.scenario.name,
            "scenario_settings": spec.scenario.settings.model_dump(mode="json"),
            "command": command,
            "given": sorted(given),
            "versions": {"python": platform.python_version(), **_versions()},
        }
        RUN_FORMAT.write(self._run, spec.to_json() | origin)

    def defaults_then(self, spec: RunSpec, given: Collection[str]) -> dict[str, Any]:
        """The defaults that the run here began with, where `spec` has a later release's."""
        if not self.exists or self._is_correction(spec):
            return {}
        body = RUN_FORMAT.read(self._run)
        # Version 1 kept no list, but its command shows what was chosen.
        chosen = body.get("given", re.findall(r"\w+(?==)|(?<=--)steps", body.get("command") or ""))
        method = find_method(spec.reference, spec.scenario)
        return kept_defaults(method, self.spec().flat(), spec.flat(), {*chosen, *given})

    def spec(self) -> RunSpec:
        """What the run was started with. Reading it runs a user's method or problem module."""
        if not self.exists:
            raise InputError(f"{self.path}: not a run folder; it has no run.json")
        body = RUN_FORMAT.read(self._run)
        return RunSpec.from_json(body, stored_scenario(self._scenario), str(self._run))

    def metrics(self) -> list[dict[str, Any]]:
        """A row for each report of the training so far."""
        if not self._metrics.is_file():
            return []
        try:
            return [json.loads(line) for line in self._metrics.read_bytes().splitlines()]
        except ValueError as error:
            raise InputError(f"{self._metrics}: damaged, not valid JSON ({error})") from None

    def write_metrics(self, rows: list[dict[str, Any]]) -> None:
        write_text(self._metrics, "".join(json.dumps(row, allow_nan=False) + "\n" for row in rows))

    def evaluations(self) -> list[dict[str, Any]]:
        if not self.finished:
            return []
        evaluations = EVALUATIONS_FORMAT.read(self._evaluations).get("evaluations")
        if not isinstance(evaluations, list):
            raise InputError(f"{self._evaluations}: evaluations: missing or damaged")
        return evaluations

    def write_evaluations(self, evaluations: list[dict[str, Any]]) -> None:
        EVALUATIONS_FORMAT.write(self._evaluations, {"evaluations": evaluations}, indent=None)

    def load_policy(self, scenario: Scenario | None = None) -> Policy | LabelledPolicy:
        """The run's policy, for its own scenario or one with changed settings."""
        spec = self.spec()
        scenario = scenario or spec.scenario
        if spec.training is None:
            return untrained_policy(spec.reference, scenario, dict(spec.agent or ()))
        if not self.finished and not (self.path / "policy.json").exists():
            raise InputError(f"{self.path}: training has not finished; run it again to resume")
        from policies.agents.storage import stored_policy

        return stored_policy(self.path, scenario)

    def _is_correction(self, spec: RunSpec) -> bool:
        # `spec` would run the stored code, which may be what failed.
        before = code_settings(RUN_FORMAT.read(self._run)), stored_scenario(self._scenario)
        return is_correction(before, (spec.flat(), spec.scenario), self.begun)

    def _refuse_another_run(self, spec: RunSpec) -> None:
        stored = self.spec()
        old, new = stored.flat(), spec.flat()
        differences = [
            f"the {key} has been edited"
            if key.endswith(" source")
            else f"{key}: {old.get(key)} here, not {new[key]}"
            for key in changed_keys(old, new)
            if key in new
        ]
        if not differences and stored.scenario.fingerprint != spec.scenario.fingerprint:
            differences = ["the scenario's data differs"]
        if differences:
            raise InputError(
                f"{self.path}: holds another run ({'; '.join(differences[:5])}); give a new folder"
            )


def _versions() -> dict[str, str]:
    versions = {}
    for package in PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions
