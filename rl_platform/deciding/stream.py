"""Answer a stream of JSON lines, one line each, and go on after a bad one."""

import codecs
import io
import json
from collections.abc import Iterator
from typing import Any, TextIO

from pydantic_core import from_json, to_json

from envs.errors import InputError
from rl_platform.deciding.decider import Decider

MAX_LINE_CHARACTERS = 20_000_000


def answer_lines(decider: Decider, source: Any, sink: TextIO) -> None:
    """`source` is a binary stream. Each answer is flushed before the next line is read."""
    for line in _lines(source):
        sink.write(answer_line(decider, line) + "\n")
        sink.flush()


def answer_line(decider: Decider, line: str) -> str:
    try:
        answer = decider.decide(_parse(line))
    except InputError as error:
        return json.dumps({"error": str(error)})
    # pydantic's JSON is several times as fast, but only ASCII is safe in every console's encoding.
    encoded = to_json(answer)
    return encoded.decode() if encoded.isascii() else json.dumps(answer)


def _parse(line: str) -> Any:
    if len(line) > MAX_LINE_CHARACTERS:
        raise InputError(f"a line holds at most {MAX_LINE_CHARACTERS:,} characters")
    if "\ufffd" in line or "\0" in line:
        raise InputError("the line is not valid UTF-8 text")
    try:
        return from_json(line.lstrip("\ufeff").rstrip())
    except ValueError as error:
        raise InputError(f"expected one JSON object on one line: {error}") from None


def _lines(source: Any) -> Iterator[str]:
    """The lines that are not blank. Of one that is too long, just enough to tell that it is."""
    buffered = source if isinstance(source, io.BufferedReader) else io.BufferedReader(source)
    utf16 = buffered.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    text = io.TextIOWrapper(buffered, "utf-16" if utf16 else "utf-8-sig", errors="replace")
    while line := text.readline(MAX_LINE_CHARACTERS + 1):
        piece = line
        while len(piece) > MAX_LINE_CHARACTERS and not piece.endswith("\n"):
            piece = text.readline(MAX_LINE_CHARACTERS + 1)
        if not line.isspace() or len(line) > MAX_LINE_CHARACTERS:
            yield line
