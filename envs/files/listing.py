"""The table files that a user's paths, folders and patterns stand for."""

import glob
from collections.abc import Sequence
from pathlib import Path

from envs.errors import InputError

SUFFIXES = (".parquet", ".csv", ".tsv", ".csv.gz", ".tsv.gz")


def list_files(paths: Sequence[Path]) -> list[Path]:
    """`paths`, with each folder and each pattern that no shell expanded replaced by its files."""
    files = []
    for path in paths:
        if path.is_dir():
            found = [
                file
                for file in path.rglob("*")
                if file.is_file() and file.name.lower().endswith(SUFFIXES) and file.name[0] != "."
            ]
            if not found:
                raise InputError(f"{path}: the folder has no Parquet or CSV files")
        elif path.exists():
            if not path.is_file():
                raise InputError(f"{path}: a pipe or a device; save its content to a file")
            found = [path]
        elif not (found := [Path(name) for name in glob.glob(str(path))]):  # noqa: PTH207
            raise InputError(f"{path}: no such file")
        files += sorted(found)
    return files
