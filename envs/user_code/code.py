"""A user's class, frozen as source text so that it runs the same in any process, at any time."""

import contextlib
import hashlib
import importlib.util
import re
import sys
import tokenize
import traceback
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from pydantic import model_validator

from envs.core.settings import Settings
from envs.errors import InputError, unknown_name
from envs.old_names import MOVED
from envs.user_code.class_source import SUBMODULE_ALIAS, standalone_source

MAX_SOURCE_BYTES = 10 * 2**20
OUR_PACKAGES = ("envs", "policies", "tuning")
FORMS = "FILE.py:NAME or package.module:NAME"


class UserCodeError(InputError):
    """A failure that already names its file and line."""


class Code(Settings):
    """The class `name` in `source`. As a setting it also takes whatever `freeze` does.

    file: what messages call the source. package: where its relative imports start. An empty `name`
    stands for the source's only subclass of the bases that `load` is given.
    """

    file: str
    name: str
    source: str
    package: str = ""

    @model_validator(mode="before")
    @classmethod
    def _from_reference(cls, value: Any) -> Any:
        return dict(cls.freeze(value)) if isinstance(value, str | type) else value

    @classmethod
    def freeze(cls, reference: "str | type | Code", folder: Path = Path()) -> "Code":
        """From a class, `package.module:NAME`, or `FILE.py:NAME` with the file under `folder`."""
        if isinstance(reference, Code):
            return reference
        if isinstance(reference, type):
            return cls._of_class(reference)
        place, _, name = (part.strip() for part in reference.rpartition(":"))
        if not place or not name.isidentifier():
            raise InputError(f"'{reference}' names no class; write {FORMS}")
        if place.lower().endswith(".py"):
            return cls.of_file(folder / Path(place).expanduser(), name)
        return cls._of_module(place, name, folder)

    @classmethod
    def of_file(cls, path: Path, name: str = "", package: str = "", shown: str = "") -> Self:
        """shown: what messages call it, if not by the file's name."""
        return cls(file=shown or path.name, name=name, source=_read_source(path), package=package)

    @classmethod
    def _of_class(cls, kind: type) -> Self:
        module = sys.modules.get(kind.__module__)
        file, name = getattr(module, "__file__", None), kind.__name__
        if not (module and file) or kind.__module__ == "__main__" or kind.__qualname__ != name:
            return cls(
                file=Path(file or "notebook").name, name=name, source=standalone_source(kind)
            )
        if _is_ours(kind.__module__):
            return cls._of_ours(kind.__module__, name)
        return cls.of_file(Path(file), name, module.__package__ or "")

    @classmethod
    def _of_module(cls, module: str, name: str, folder: Path) -> Self:
        if not all(part.isidentifier() for part in module.split(".")):
            raise InputError(f"'{module}' is neither a .py file nor a module; write {FORMS}")
        try:
            with contextlib.redirect_stdout(sys.stderr):
                spec = importlib.util.find_spec(module)
        except (ImportError, ValueError):
            spec = None
        except Exception as error:
            raise InputError(f"{module}: importing its package failed ({error!r})") from None
        beside = folder / f"{module.replace('.', '/')}.py"
        if spec is not None and _is_ours(module):
            # A user's own `policies/registry.py` must not be hidden by our module of that name.
            if not beside.is_file() or hasattr(importlib.import_module(module), name):
                return cls._of_ours(module, name)
        elif spec is not None and spec.origin and spec.origin.endswith(".py"):
            return cls.of_file(Path(spec.origin), name, spec.parent or "", shown=module)
        if not beside.is_file():
            raise InputError(f"{module}: no such Python module is installed, and no file {beside}")
        return cls.of_file(beside, name, shown=module)

    @classmethod
    def _of_ours(cls, module: str, name: str) -> Self:
        return cls(file=module, name=name, source="", package=module.rpartition(".")[0])

    @property
    def our_module(self) -> str | None:
        """The module's name, if it is one of ours.

        Such code is imported, as a method that is given by its name is. Earlier releases froze its
        source too, but that source relies on internals which have changed since.
        """
        if not _is_ours(self.package):
            return None
        return f"{self.package}.{self.file.removesuffix('.py').rpartition('.')[2]}"

    def __str__(self) -> str:
        return f"{self.file}:{self.name}"

    @property
    def digest(self) -> str:
        # Which submodules are loaded depends on the session, and does not make it another class.
        source = re.sub(rf"(?m)^import \S+ as {SUBMODULE_ALIAS}\n", "", self.source)
        text = self.our_module or source
        return hashlib.sha256(f"{self.name}\n{text}".encode()).hexdigest()[:16]

    def load(self, *bases: type) -> Any:
        """Run the source, once in each process, and return `name`: a subclass of one of `bases`."""
        with self.running():
            if self.our_module:
                module = importlib.import_module(self.our_module)
            else:
                module = _run_source(self.source, self.file, self.package)
            if not bases and callable(found := getattr(module, self.name, None)):
                return found
            choices = _choices(module, bases)
            if not choices:
                wanted = " or ".join(f"rl_platform.{base.__name__}" for base in bases)
                raise InputError(
                    f"defines no subclass of {wanted}" if bases else "defines no class"
                )
            if not self.name and len(choices) > 1:
                raise InputError(
                    f"defines {', '.join(choices)}; give `check` one as FILE.py:NAME, or name one "
                    "under the scenario's key class"
                )
            name = self.name or next(iter(choices))
            if not bases or name not in choices:
                raise InputError(unknown_name("class", name, choices))
            return choices[name]

    @contextlib.contextmanager
    def running(self, when: str = "") -> Iterator[None]:
        """Name the line that fails, and keep the code's prints out of `--json` output."""
        try:
            with contextlib.redirect_stdout(sys.stderr):
                yield
        except UserCodeError:
            raise
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == self.file]
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            cause = f"{kind}{error}"
            if isinstance(error, SyntaxError) and error.lineno and not lines:
                lines, cause = [error.lineno], f"SyntaxError: {error.msg}"
            if isinstance(error, ModuleNotFoundError):
                cause += "; the module is one file, and can import only installed packages"
            place = [self.file, f"line {lines[-1]}" if lines else "", when]
            raise UserCodeError(": ".join(filter(None, [*place, cause]))) from error


def _choices(module: ModuleType, bases: tuple[type, ...]) -> dict[str, Any]:
    """The module's subclasses of `bases` or, without any, all that it defines itself."""
    home = MOVED.get(module.__name__, module.__name__)
    members = vars(sys.modules[home]).items()
    if not bases:
        return {k: v for k, v in members if getattr(v, "__module__", None) == home}
    return {k: v for k, v in members if isinstance(v, type) and {*bases} & {*v.__mro__[1:]}}


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] in OUR_PACKAGES


def is_reference(value: object) -> bool:
    """Whether a method's name or a setting stands for a user's code."""
    if isinstance(value, str):
        return ":" in value or value.lower().endswith(".py")
    return isinstance(value, type | Code)


def _read_source(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"{path}: no such file; expected the path of a Python file")
    if path.stat().st_size > MAX_SOURCE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_SOURCE_BYTES >> 20} MB")
    try:
        with tokenize.open(path) as file:
            return file.read()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (SyntaxError, UnicodeError):
        raise InputError(f"{path}: not text that Python reads; save it as UTF-8") from None


@cache
def _run_source(source: str, file: str, package: str) -> ModuleType:
    digest = hashlib.sha256(f"{file}\n{source}".encode()).hexdigest()[:16]
    module = ModuleType(f"rl_platform_user_{digest}")
    module.__package__ = package
    # Dataclasses look their module up by name.
    sys.modules[module.__name__] = module
    exec(compile(source, file, "exec"), vars(module))
    return module
