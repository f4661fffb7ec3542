"""Where the commands write: results to standard output, and all else to standard error."""

from rich.console import Console

# Markup is off so that users' text stays text.
out = Console(markup=False, highlight=False, emoji=False)
notes = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
