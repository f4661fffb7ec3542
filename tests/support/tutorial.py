"""The tutorial's commands, read from the page itself."""

import re

from tests.support.paths import ROOT

ON_SLURM = "## Run it on Slurm"


def script(on_slurm):
    """A shell script of the blocks before the part on Slurm, or of those from there on."""
    part = (ROOT / "docs" / "tutorial.md").read_text().split(ON_SLURM)[on_slurm]
    return "\n".join(["set -e", *re.findall(r"```sh\n(.*?)```", part, re.DOTALL)])
