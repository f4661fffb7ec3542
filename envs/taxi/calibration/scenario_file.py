"""Writing a calibration as a scenario file."""

import gzip
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from envs.errors import InputError
from envs.files.atomic import write_bytes
from envs.scenarios.scenario import SCENARIO_FORMAT, Scenario, name_of
from envs.taxi.calibration.calibrate import Calibration


def check_target(path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse, before the work, a path that cannot or must not be written."""
    if path.exists():
        if not path.is_file():
            raise InputError(f"--out {path}: not a file; name one, such as city.json")
        if any(file.exists() and path.samefile(file) for file in inputs):
            raise InputError(f"--out {path}: that is one of the input files")
        if not overwrite:
            raise InputError(f"--out {path}: already exists; give --overwrite to replace it")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"--out {path}: cannot write in {folder}")


def write_scenario(path: Path, calibration: Calibration, description: str) -> None:
    """JSON, gzipped if the name ends in .gz. Each setting has a line, to be easy to edit."""
    city = calibration.city
    large = {name: part for name, part in vars(city).items() if np.ndim(part) == 3}
    emptied: dict[str, Any] = dict.fromkeys(large, np.empty(0))
    fields = replace(city, **emptied).to_json() | large
    name = name_of(path)
    provenance, settings = calibration.provenance, calibration.settings
    body = Scenario(name, description, provenance, "taxi", settings, {"city": fields}, "").to_json()
    body["provenance"] = body.pop("provenance")
    body["city"] = body.pop("city")
    content = f"{_json(SCENARIO_FORMAT.stamp(body))}\n".encode()
    if path.suffix.lower() == ".gz":
        content = gzip.compress(content, compresslevel=6, mtime=0)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_bytes(path, content)


def _json(value: Any, indent: str = "") -> str:
    inner = indent + "  "
    if isinstance(value, np.ndarray):
        # Means of counts take few distinct values, so each is formatted once.
        levels = np.unique(value)
        texts = np.array(
            [repr(level).removesuffix(".0") for level in levels.tolist()], dtype=object
        )
        periods = (texts[np.searchsorted(levels, period)].tolist() for period in value)
        lines = [f"{inner}[[{'],['.join(map(','.join, rows))}]]" for rows in periods]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    if isinstance(value, Mapping) and value:
        lines = [f"{inner}{json.dumps(key)}: {_json(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    return json.dumps(value, allow_nan=False)
