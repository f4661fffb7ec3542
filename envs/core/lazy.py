"""Naming an object without importing it, so that a command loads only the problem that it runs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Lazy(Generic[T]):
    """The object at `package.module:name`. A wrong reference raises when it is loaded."""

    reference: str

    def load(self) -> T:
        module, name = self.reference.split(":")
        return getattr(import_module(module), name)


class Declarations(Mapping[str, T]):
    """What each problem gives one package. Every entry is a `kind`, or a `Lazy` of one."""

    def __init__(self, kind: type[T], entries: Mapping[str, T | Lazy[T]]) -> None:
        self._kind, self._entries = kind, entries

    def __getitem__(self, name: str) -> T:
        table = f"{self._kind.__module__.replace('.', '/')}.py"
        if name not in self._entries:
            raise KeyError(f"{table} has no entry for '{name}'; add a {self._kind.__name__} there")
        entry = self._entries[name]
        found = entry.load() if isinstance(entry, Lazy) else entry
        if not isinstance(found, self._kind):
            raise TypeError(f"{table}: the entry for '{name}' is not a {self._kind.__name__}")
        return found

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)
