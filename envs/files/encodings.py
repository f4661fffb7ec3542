"""Opening users' text files, whatever their compression and encoding."""

import codecs
import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from envs.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
GUESSED = "cp1252"
GUESS_NOTE = "not Unicode, so read as Windows-1252; if names look wrong, save it as UTF-8"


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's content, unpacked if it is gzip. A failed read is an `InputError`."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if packed else file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip file is cut off or damaged ({error})") from None
    except UnicodeError as error:
        raise InputError(f"{path}: not text, or cut off ({error}); save it as UTF-8") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


def detect_encoding(start: bytes) -> str:
    """The encoding of a text that begins with `start`; Windows-1252 if it is not Unicode."""
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    even_zeros, odd_zeros = start[:400:2].count(0), start[1:400:2].count(0)
    if abs(even_zeros - odd_zeros) > len(start[:400]) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return GUESSED
    return "utf-8"
