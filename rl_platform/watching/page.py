"""The page of live learning curves: the report's own figures, redrawn when their trials move."""

import secrets
import time
from pathlib import Path
from typing import Any

from rl_platform.jobs.display import progress_line, trial_rows
from rl_platform.jobs.job_record import job_line
from rl_platform.reports.charts import Drawing, chart_style
from rl_platform.reports.sections.learning import learning_chart
from rl_platform.reports.templates import failure_lines, template
from rl_platform.watching.watcher import Glance, Panel, Watcher, busiest, pause_after
from tuning.sweeps.results.records import with_curves
from tuning.sweeps.results.summary import share_trained
from tuning.sweeps.store.folder import State

MOST_FIGURES = 12
MOST_ROWS = 50


class LivePage:
    """For one thread at a time. policy: the Content-Security-Policy that its HTML needs."""

    def __init__(self, sweep: Path) -> None:
        self.watcher = Watcher(sweep)
        self._template, self._nonce = template("watching/page.html.j2"), secrets.token_hex(16)
        self.policy = (
            f"default-src 'none'; script-src 'nonce-{self._nonce}'; connect-src 'self'; "
            "img-src data:; style-src 'unsafe-inline'; form-action 'none'; frame-ancestors 'none'"
        )
        self._drawn: dict[tuple[str, int], tuple[Any, Drawing]] = {}
        self._html, self._due = "", 0.0

    def sign_in(self) -> str:
        """The sign-in form, which reveals nothing about the sweep."""
        return self._template.render(nonce=self._nonce, sweep=None)

    def html(self) -> str:
        if time.monotonic() >= self._due:
            began = time.process_time()
            self._html = self._render(self.watcher.glance())
            self._due = time.monotonic() + pause_after(time.process_time() - began)
        return self._html

    def _render(self, glance: Glance) -> str:
        folder, statuses = self.watcher.folder, glance.statuses
        panels = [panel for panel in self.watcher.panels(glance) if with_curves(panel.records)]
        submitted, ray = self.watcher.submission(glance), self.watcher.ray(glance)
        running = [status for status in statuses if status.state == State.RUNNING]
        return self._template.render(
            nonce=self._nonce,
            sweep=folder,
            active=glance.active,
            updated=time.strftime("%H:%M:%S"),
            progress=progress_line(statuses),
            trained=share_trained(statuses),
            job=glance.job and job_line(glance.job),
            array=bool(submitted and submitted.tasks),
            ray=ray,
            tunnel=ray and submitted and ray.tunnel(submitted.login_host),
            failures=failure_lines(statuses),
            drawings=[self._drawing(panel) for panel in busiest(panels, MOST_FIGURES)],
            figures=len(panels),
            rows=trial_rows(running[:MOST_ROWS]),
        )

    def _drawing(self, panel: Panel) -> Drawing:
        key = panel.comparison.title, panel.fleet
        stage = [(record.state, len(record.curve["steps"])) for record in panel.records]
        if key not in self._drawn or self._drawn[key][0] != stage:
            with chart_style():
                drawing = learning_chart(panel.comparison, panel.fleet, "steps", live=True)
            self._drawn[key] = stage, drawing
        return self._drawn[key][1]
