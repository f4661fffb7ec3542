"""The table files that a user's paths, folders, patterns and zip archives stand for."""

import glob
import logging
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

from envs.errors import InputError

SUFFIXES = (".parquet", ".csv", ".tsv", ".csv.gz", ".tsv.gz")
#: Such folders hold tools' own copies: `_temporary`, `__MACOSX`, `.ipynb_checkpoints`.
HIDDEN = (".", "_")
MOST_NAMED = 10

log = logging.getLogger("rl_platform")


def list_files(paths: Sequence[Path]) -> list[Path]:
    """`paths`, with each folder and each pattern that no shell expanded replaced by its files."""
    files = []
    for path in paths:
        if path.is_dir():
            found = _tables_in(path)
        elif path.exists():
            if not path.is_file():
                raise InputError(f"{path}: a pipe or a device; save its content to a file")
            found = [path]
        elif not (found := [Path(name) for name in glob.glob(str(path))]):  # noqa: PTH207
            raise InputError(f"{path}: no such file")
        files += sorted(found)
    return files


def zipped_tables(archive: zipfile.ZipFile) -> list[str]:
    """The names of the tables in a zip archive, by the rules for a folder."""
    return [
        name
        for name in archive.namelist()
        if _named_as_table(PurePosixPath(name).name)
        and not any(folder.startswith(HIDDEN) for folder in PurePosixPath(name).parent.parts)
    ]


def _tables_in(folder: Path) -> list[Path]:
    """The tables at any depth. All else is named in a warning."""
    try:
        found = list(_entries(folder))
        names = {entry.name for entry in found}
        entries = {entry: _holds_table(entry, names) for entry in found}
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    skipped = [str(entry.relative_to(folder)) for entry, table in entries.items() if not table]
    if skipped:
        skipped.sort(key=lambda name: (Path(name).name.startswith(HIDDEN), name))
        more = f" and {len(skipped) - MOST_NAMED:,} more" if len(skipped) > MOST_NAMED else ""
        log.warning(
            f"{folder}: skipped {', '.join(skipped[:MOST_NAMED])}{more}; "
            "to read one of these, give its own path"
        )
    if len(skipped) == len(entries):
        raise InputError(f"{folder}: the folder has no Parquet or CSV files")
    return [entry for entry, table in entries.items() if table]


def _entries(folder: Path) -> Iterator[Path]:
    """Every file, and the hidden and linked folders, which are not entered."""
    for entry in folder.iterdir():
        if entry.is_dir() and not entry.is_symlink() and not entry.name.startswith(HIDDEN):
            yield from _entries(entry)
        else:
            yield entry


def _named_as_table(name: str) -> bool:
    return name.lower().endswith(SUFFIXES) and not name.startswith(".")


def _holds_table(entry: Path, names: set[str]) -> bool:
    """names: of all the folder's files, so that a zip that is unpacked there is passed over."""
    if not entry.is_file():
        return False
    if entry.suffix.lower() != ".zip" or entry.name.startswith("."):
        return _named_as_table(entry.name)
    try:
        with zipfile.ZipFile(entry) as archive:
            tables = [PurePosixPath(name).name for name in zipped_tables(archive)]
        return len(tables) == 1 or not names.issuperset(tables)
    except zipfile.BadZipFile:
        # It may be a download of trips that was cut off, which reading it reports.
        return True
