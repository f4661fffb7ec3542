"""What the report and the live page are both made with."""

import base64
import shlex
from collections.abc import Sequence
from pathlib import Path

import jinja2

from tuning.sweeps.store.folder import State, TrialStatus


def template(path: str) -> jinja2.Template:
    """path: from the package's folder. Whatever it is given is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parents[1]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.filters["quoted"] = lambda word: shlex.quote(str(word))
    return environment.get_template(path)


def failure_lines(statuses: Sequence[TrialStatus]) -> list[str]:
    """A line for each cause."""
    names: dict[str | None, list[str]] = {}
    for status in statuses:
        if status.state == State.FAILED:
            names.setdefault(status.progress.error, []).append(status.trial.name)
    return [
        f"{first}{f' and {len(rest)} more' if rest else ''} failed: {cause}"
        for cause, (first, *rest) in names.items()
    ]
