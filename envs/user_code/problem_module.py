"""A problem that is a class in a user's module, whose source travels inside the scenario."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from pydantic import Field, JsonValue

from envs.core.participant_types import for_each_type
from envs.core.settings import ProblemSettings
from envs.errors import InputError, unknown_name
from envs.user_code.code import read_source, run_source, running

Base = TypeVar("Base")


class PythonSettings(ProblemSettings):
    type_settings = ("parameters",)
    shared_tables: ClassVar[tuple[str, ...]] = ("module", "class")

    parameters: dict[str, JsonValue] = Field({}, description="arguments of the class's constructor")


def embed_module(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Replace the module's path by its name and its source."""
    if not isinstance(data.get("module"), str):
        return data
    path = folder / Path(data["module"]).expanduser()
    return {**data, "module": {"file": path.name, "source": read_source(path)}}


def module_scenario_body(reference: str) -> dict[str, Any] | None:
    """A scenario with default settings for `FILE.py` or `FILE.py:NAME`; None for anything else."""
    found = re.fullmatch(r"(.+\.py)(?::(\w+))?", reference, re.IGNORECASE)
    if found is None:
        return None
    data = embed_module({"module": found[1], "class": found[2]}, Path())
    # Only the text is read, so that a module that fails to run fails as a problem.
    tabular = re.search(r"(?m)^class .*\bProblem\s*[,)]", data["module"]["source"])
    return {"problem": "python" if tabular else "simulator", "name": Path(found[1]).stem, **data}


def module_file(data: Mapping[str, Any]) -> str:
    module = data.get("module")
    if not isinstance(module, dict) or not all(
        isinstance(module.get(key), str) for key in ("file", "source")
    ):
        raise InputError("module: expected the path of a Python file")
    return module["file"]


def instances(kind: type[Base], settings: PythonSettings, file: str) -> list[Base]:
    """One for each type, made with that type's parameters."""

    def make(position: int) -> Base:
        with running(file):
            return kind(**settings.of_type(position).parameters)

    return for_each_type(make, settings.type_names)


def problem_class(data: Mapping[str, Any], base: type[Base]) -> type[Base]:
    """Run the module, and find its problem."""
    module, name = run_source(data["module"]["source"], module_file(data)), data.get("class")
    classes = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, base) and value is not base
    }
    if not classes:
        raise InputError(f"defines no subclass of rl_platform.{base.__name__}")
    if name is None and len(classes) > 1:
        raise InputError(f"defines {', '.join(classes)}; name one under the scenario's key class")
    if name is not None and str(name) not in classes:
        raise InputError(unknown_name("class", name, classes))
    return classes[str(name)] if name is not None else next(iter(classes.values()))
