"""The values that the taxi problem's figures can take."""

from math import inf
from typing import Any

from envs.taxi.model import TaxiModel


def ranges(model: TaxiModel) -> dict[str, Any]:
    """The fields of `envs.ranges.Ranges`."""
    settings = model.settings
    operations = {
        "occupancy": (0, 1),
        "admitted_orders": (0, settings.fleet),
        "relocations": (0, settings.fleet),
        "average_price": (min(settings.min_price, 1), max(settings.max_price, 1)),
    }
    return {"operations": operations, "observations": (0, inf)}
