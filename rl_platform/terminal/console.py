"""Where the commands write: results to standard output, and all else to standard error."""

from functools import partial

from rich.console import Console

# Markup is off so that users' text stays text.
_plain = partial(Console, markup=False, highlight=False, emoji=False, force_jupyter=False)
out = _plain()
notes = _plain(stderr=True, soft_wrap=True)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
