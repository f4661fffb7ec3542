"""The kinds of problem that a scenario can name. A new kind is one entry here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from envs.machine_replacement import MachineReplacement, MachineSettings
from envs.model import CountModel
from envs.settings import ProblemSettings
from envs.tabular.definition import KEYS, read_tables
from envs.tabular.model import TabularModel
from envs.tabular.python_module import PythonModel, PythonSettings, embed_module
from envs.taxi.city import City
from envs.taxi.model import TaxiModel
from envs.taxi.settings import TaxiSettings


@dataclass(frozen=True)
class ProblemKind:
    """How a scenario's keys become a model.

    data_keys: the keys that hold tables; all others are `settings`.
    build: makes the model from the settings and the data.
    embed: replaces references to other files, relative to a folder, by their content.
    """

    settings: type[ProblemSettings]
    build: Callable[[Any, Mapping[str, Any]], CountModel]
    data_keys: tuple[str, ...] = ()
    embed: Callable[[dict[str, Any], Path], dict[str, Any]] = lambda data, folder: data


PROBLEMS = {
    "machine-replacement": ProblemKind(
        MachineSettings, lambda settings, data: MachineReplacement(settings)
    ),
    "taxi": ProblemKind(
        TaxiSettings,
        lambda settings, data: TaxiModel(settings, City.from_json(data.get("city"))),
        ("city",),
    ),
    "tabular": ProblemKind(
        ProblemSettings, lambda settings, data: TabularModel(settings, read_tables(data)), KEYS
    ),
    "python": ProblemKind(PythonSettings, PythonModel, ("module", "class"), embed_module),
}
