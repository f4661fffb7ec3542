"""Which count actions are feasible: where each type may pick up, and what a ride uses."""

import numpy as np
from scipy import sparse

from envs.core.rules import ActionRules
from envs.errors import InputError
from envs.taxi.city import City
from envs.taxi.settings import TaxiSettings

SERVE, RELOCATE = 0, 1


def pickups(settings: TaxiSettings, city: City) -> np.ndarray:
    if settings.pickup_zones is None:
        return np.ones(len(city.zones), dtype=bool)
    for zone in settings.pickup_zones:
        if zone not in city.zones:
            known = ", ".join(map(str, city.zones[:20])) + ", ..." * (len(city.zones) > 20)
            raise InputError(f"pickup_zones: the city has no zone {zone}; its zones are {known}")
    return np.isin(city.zones, settings.pickup_zones)


def action_rules(may_serve: np.ndarray, zones: int, jobs: int) -> ActionRules:
    """Serving job c in zone i uses one request of resource i * J + c, whatever the taxi's type."""
    rows, job = np.divmod(np.arange(len(may_serve) * jobs), jobs)
    consumption = sparse.csr_array(
        (np.ones(len(rows)), (rows * (jobs + zones) + job, rows % zones * jobs + job)),
        shape=(len(may_serve) * (jobs + zones), zones * jobs),
    )
    categories = np.repeat([SERVE, RELOCATE], [jobs, zones])
    forbidden = None if may_serve.all() else ~may_serve[:, None] & (categories == SERVE)
    return ActionRules(consumption, categories, jobs + np.arange(len(may_serve)) % zones, forbidden)
