"""The error for everything that a user can correct."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the file, the field and the cause; the command exits with 2."""


class InfeasibleActionError(InputError):
    """A count action that breaks a budget or does not account for every participant."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> str:
    """A sentence that rejects `name`, with the closest known name or else all of them."""
    names = sorted(known)
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(names)}"
    return f"unknown {what} '{name}'; {hint}"
