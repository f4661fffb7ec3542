"""Source text for a class from a notebook or a script, with all that it uses and no more.

Running a script's whole file again would also run its sweep again, and a notebook has no file.
"""

import ast
import inspect
import linecache
import symtable
import sys
import textwrap
from collections.abc import Iterator
from pathlib import PurePath
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from envs.errors import InputError

MAX_ARRAY_VALUES = 200_000
#: What a submodule is imported as, so that its package's name hides none of the user's.
SUBMODULE_ALIAS = "_loaded_submodule"


def standalone_source(kind: type) -> str:
    """A module that defines `kind`, after the imports, constants and helpers that it names."""
    parts: dict[str, str] = {}
    _add_definition(kind.__name__, kind, parts, {kind.__name__})
    return "from __future__ import annotations\n" + "\n".join(parts.values()) + "\n"


def _add_definition(name: str, target: Any, parts: dict[str, str], seen: set[str]) -> None:
    text, scope = _definition(target), _scope(target)
    attributes = {n.attr for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Attribute)}
    for used in sorted(_global_names(symtable.symtable(text, name, "exec")) & scope.keys()):
        value = scope[used]
        for submodule in _submodules(value, attributes):
            parts[submodule] = f"import {submodule} as {SUBMODULE_ALIAS}"
        if used in seen or used.startswith("__"):
            continue
        seen.add(used)
        if _is_local(value):
            _add_definition(used, inspect.unwrap(value), parts, seen)
        else:
            parts[used] = _statement(used, value, target.__name__)
    parts[name] = text + (f"\n{name} = {target.__name__}" if name != target.__name__ else "")


def _submodules(value: Any, attributes: set[str]) -> Iterator[str]:
    """Those that `attributes` reach from a package, which importing it alone may not load."""
    if isinstance(value, ModuleType):
        for attribute in sorted(attributes):
            name = f"{value.__name__}.{attribute}"
            # An alias, as `os.path` is, has a name of its own and comes with its package.
            if getattr(sys.modules.get(name), "__name__", None) == name:
                yield name
                yield from _submodules(sys.modules[name], attributes)


def _functions(target: Any) -> list[FunctionType]:
    """The functions that were written in its body, which know their file and their globals."""
    members = vars(target).values() if isinstance(target, type) else [target]
    bare = (inspect.unwrap(getattr(member, "fget", member)) for member in members)
    return [
        function
        for function in bare
        if isinstance(function, FunctionType) and linecache.getlines(function.__code__.co_filename)
        if function.__module__ == target.__module__
    ]


def _definition(target: Any) -> str:
    # Before Python 3.13 a class does not know its cell, but its methods do.
    for function in _functions(target):
        lines = linecache.getlines(function.__code__.co_filename)
        line = function.__code__.co_firstlineno
        for node in _definitions(lines, target.__name__):
            first = min(part.lineno for part in (node, *node.decorator_list))
            if first <= line <= (node.end_lineno or 0):
                return textwrap.dedent("".join(lines[first - 1 : node.end_lineno]))
    try:
        if target.__name__ != "<lambda>":
            return textwrap.dedent(inspect.getsource(target))
    except (OSError, TypeError):
        pass
    raise InputError(
        f"{target.__name__}: Python keeps no source that can be frozen for it; put it in a file, "
        "and give FILE.py:NAME"
    )


def _definitions(lines: list[str], name: str) -> Iterator[ast.ClassDef | ast.FunctionDef]:
    # A cell's magics and shell lines are not Python.
    plain = ("\n" if line.startswith(("%", "!")) else line for line in lines)
    try:
        tree = ast.parse("".join(plain))
    except SyntaxError:
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name == name:
            yield node


def _scope(target: Any) -> dict[str, Any]:
    module = sys.modules.get(target.__module__)
    scope = dict(vars(module)) if module else {}
    for function in _functions(target):
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        scope |= function.__globals__ | {name: cell.cell_contents for name, cell in cells}
    return {base.__name__: base for base in getattr(target, "__bases__", ())} | scope


def _global_names(table: symtable.SymbolTable) -> set[str]:
    own = {s.get_name() for s in table.get_symbols() if s.is_referenced() and s.is_global()}
    return own.union(*map(_global_names, table.get_children()))


def _is_local(value: Any) -> bool:
    if not callable(value) or not isinstance(inspect.unwrap(value), type | FunctionType):
        return False
    return value.__module__ == "__main__" or "<" in value.__qualname__


def _statement(name: str, value: Any, user: str) -> str:
    if isinstance(value, ModuleType):
        return f"import {value.__name__} as {name}"
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        if value.size > MAX_ARRAY_VALUES:
            raise InputError(f"{user} uses '{name}', an array of over {MAX_ARRAY_VALUES:,} values")
        array = f"_np.array({value.tolist()}, '{value.dtype}').reshape({value.shape})[()]"
        return f"import numpy as _np\nfrom numpy import inf, nan\n{name} = {array}"
    if isinstance(value, float):
        return f"{name} = float('{value}')"
    if isinstance(value, PurePath):
        return f"import pathlib as _pathlib\n{name} = _pathlib.Path({str(value)!r})"
    if imported := _import(value):
        return f"{imported} as {name}"
    try:
        ast.literal_eval(repr(value))
    except (ValueError, SyntaxError):
        raise InputError(
            f"{user} uses '{name}', a {type(value).__name__}, which cannot be frozen as source; "
            "build it inside the class, or make it a setting"
        ) from None
    return f"{name} = {value!r}"


def _import(value: Any) -> str | None:
    """By its public name where it is ours, so that the frozen text outlives our layout."""
    own = getattr(value, "__name__", None)
    if not isinstance(own, str):
        return None
    for module in ("rl_platform", getattr(value, "__module__", None), "numpy"):
        if module != "__main__" and getattr(sys.modules.get(str(module)), own, None) is value:
            return f"from {module} import {own}"
    return None
