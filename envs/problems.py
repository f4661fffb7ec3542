"""The kinds of problem that a scenario can name. A new kind is one entry here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from envs.model import CountModel
from envs.problem_module import embed_module
from envs.settings import ProblemSettings
from envs.simulator.model import SimulatorModel, SimulatorSettings
from envs.tabular.definition import KEYS, TabularSettings, read_tables
from envs.tabular.machine_replacement import MachineReplacement, MachineSettings
from envs.tabular.model import TabularModel
from envs.tabular.python_module import ModuleSettings, PythonModel
from envs.taxi.city import City
from envs.taxi.model import TaxiModel
from envs.taxi.settings import TaxiSettings


@dataclass(frozen=True)
class ProblemKind:
    """How a scenario's keys become a model.

    data_keys: the keys that hold tables; all others are `settings`.
    build: makes the model from the settings and the data.
    folder: what its own folders in the other packages are called.
    embed: replaces references to other files, relative to a folder, by their content.
    """

    settings: type[ProblemSettings]
    build: Callable[[Any, Mapping[str, Any]], CountModel]
    folder: str
    data_keys: tuple[str, ...] = ()
    embed: Callable[[dict[str, Any], Path], dict[str, Any]] = lambda data, folder: data

    def part(self, package: str, module: str) -> ModuleType | None:
        """The problem's own `package/folder/module.py`, by which a package learns what it adds."""
        path = f"{package}.{self.folder}.{module}"
        found = find_spec(f"{package}.{self.folder}") and find_spec(path)
        return import_module(path) if found else None


PROBLEMS = {
    "machine-replacement": ProblemKind(
        MachineSettings, lambda settings, data: MachineReplacement(settings), "tabular"
    ),
    "taxi": ProblemKind(
        TaxiSettings,
        lambda settings, data: TaxiModel(settings, City.from_json(data.get("city"))),
        "taxi",
        ("city",),
    ),
    "tabular": ProblemKind(
        TabularSettings,
        lambda settings, data: TabularModel(settings, read_tables(settings, lambda kind: data)),
        "tabular",
        KEYS,
    ),
    "python": ProblemKind(
        ModuleSettings, PythonModel, "tabular", ("module", "class"), embed_module
    ),
    "simulator": ProblemKind(
        SimulatorSettings, SimulatorModel, "simulator", ("module", "class"), embed_module
    ),
}
