"""What the taxi problem gives `envs`."""

from math import inf

from envs.core.ranges import Ranges
from envs.core.words import Words
from envs.problems import ProblemKind
from envs.taxi.city import City
from envs.taxi.model import TaxiModel
from envs.taxi.settings import TaxiSettings
from envs.taxi.traces import TaxiTrace


def _ranges(model: TaxiModel) -> Ranges:
    settings = model.settings
    operations = {
        "occupancy": (0, 1),
        "admitted_orders": (0, settings.fleet),
        "relocations": (0, settings.fleet),
        "average_price": (min(settings.min_price, 1), max(settings.max_price, 1)),
    }
    return Ranges(operations=operations, observations=(0, inf))


TAXI = ProblemKind(
    family="taxi",
    settings=TaxiSettings,
    build=lambda settings, data: TaxiModel(settings, City.from_json(data.get("city"))),
    data_keys=("city",),
    words=Words(
        participant="taxi",
        participants="taxis",
        episode="day",
        an_episode="a day",
        episodes="days",
        earnings="earnings",
        profit="profit",
    ),
    ranges=_ranges,
    trace=TaxiTrace,
)
