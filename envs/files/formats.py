"""The name and version that every stored file carries."""

import gzip
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from envs.errors import InputError
from envs.files.atomic import write_json


@dataclass(frozen=True)
class Format:
    """A stored format, such as `rl-platform/run` at version 1."""

    name: str
    version: int

    def stamp(self, body: Mapping[str, Any]) -> dict[str, Any]:
        return {"format": self.name, "version": self.version, **body}

    def body(self, document: Any, source: object, *, by_hand: bool = False) -> dict[str, Any]:
        """The document without its stamp. One written `by_hand` may omit it: that is version 1."""
        if not isinstance(document, dict):
            raise InputError(f"{source}: expected keys and values ({self.name})")
        body = dict(document)
        name = body.pop("format", self.name if by_hand else None)
        version = body.pop("version", 1 if by_hand else None)
        if by_hand and isinstance(version, str) and version.strip().isdecimal():
            version = int(version)
        if name != self.name:
            raise InputError(f"{source}: format: expected '{self.name}', found {name!r}")
        if type(version) is not int or version < 1:
            raise InputError(f"{source}: version: expected a whole number, found {version!r}")
        if version > self.version:
            raise InputError(
                f"{source}: version {version} is newer than this release reads "
                f"({self.version}); upgrade rl-platform"
            )
        return body

    def write(self, path: Path, body: Mapping[str, Any], indent: int | None = 2) -> None:
        write_json(path, self.stamp(body), indent)

    def read(self, path: Path) -> dict[str, Any]:
        """Read one of our own JSON files, gzipped if its name ends in .gz."""
        try:
            content = path.read_bytes()
            document = json.loads(gzip.decompress(content) if path.suffix == ".gz" else content)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{path}: damaged ({error})") from None
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: damaged, not valid JSON ({error})") from None
        return self.body(document, path)
