"""A problem that is a class in a user's module, whose source travels inside the scenario."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from pydantic import Field, JsonValue

from envs.core.definition import refuse_misspellings
from envs.core.participant_types import for_each_type, require_shared
from envs.core.settings import ProblemSettings
from envs.errors import InputError
from envs.problems import PROBLEMS
from envs.user_code.code import Code

Base = TypeVar("Base")
Result = TypeVar("Result")


class PythonSettings(ProblemSettings):
    type_settings = ("parameters",)
    shared_tables: ClassVar[tuple[str, ...]] = ("module", "class")

    parameters: dict[str, JsonValue] = Field(
        {},
        description="keyword arguments of the class's constructor, which a type may override",
    )


def freeze_module(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A scenario's data, with its module's path replaced by the part of a `Code` that it stores."""
    if not isinstance(data.get("module"), str):
        return data
    code = Code.of_file(folder / Path(data["module"]).expanduser())
    return {**data, "module": code.model_dump(include={"file", "source"})}


def module_scenario_body(path: Path, name: str = "") -> dict[str, Any]:
    """A scenario with default settings, of the kind that the module's class `name` belongs to.

    This runs the module, and raises `UserCodeError` if it fails or has no such class.
    """
    kinds = {kind.user_class: problem for problem, kind in PROBLEMS.items() if kind.user_class}
    code = Code.of_file(path, name)
    found = code.load(*kinds)
    problem = next(kinds[base] for base in found.__mro__ if base in kinds)
    module = code.model_dump(include={"file", "source"})
    return {"problem": problem, "name": path.stem, "module": module, "class": name or None}


class Instances(Generic[Base]):
    """A scenario's subclass of `base`, made once for each type, with that type's parameters."""

    def __init__(self, base: type[Base], settings: PythonSettings, data: Mapping[str, Any]) -> None:
        module, name = data.get("module"), data.get("class")
        if not isinstance(module, dict) or not all(
            isinstance(module.get(key), str) for key in ("file", "source")
        ):
            raise InputError("module: expected the path of a Python file")
        self.code = Code(
            file=module["file"], source=module["source"], name="" if name is None else str(name)
        )
        self._type_names, kind = settings.type_names, self.code.load(base)

        def make(position: int) -> Base:
            with self.code.running():
                return kind(**settings.of_type(position).parameters)

        with self.code.running():
            if missing := sorted(getattr(kind, "__abstractmethods__", ())):
                raise InputError(f"{kind.__name__} needs the method {' and '.join(missing)}")
            self.by_type = for_each_type(make, self._type_names)
            refuse_misspellings(self.by_type[0], base)

    def each(self, call: Callable[[Base], Result], when: str = "") -> list[Result]:
        """The result of `call` on each type's instance."""
        with self.code.running(when):
            return for_each_type(lambda kind: call(self.by_type[kind]), self._type_names)

    def shared(self, method: str, call: Callable[[Base], Result], when: str = "") -> Result:
        """The one result of a `method` that belongs to the platform, on which types must agree."""
        with self.code.running(when):
            return require_shared(f"results of {method}", self.each(call, when), self._type_names)
