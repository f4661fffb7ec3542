"""The values that the taxi problem's figures can take."""

from envs.ranges import NOT_NEGATIVE, Ranges
from envs.taxi.model import TaxiModel


def ranges(model: TaxiModel) -> Ranges:
    settings = model.settings
    operations = {
        "occupancy": (0, 1),
        "admitted_orders": (0, settings.fleet),
        "relocations": (0, settings.fleet),
        "average_price": (min(settings.min_price, 1), max(settings.max_price, 1)),
    }
    return Ranges(operations=operations, observations=NOT_NEGATIVE)
