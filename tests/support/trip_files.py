"""Generated trip records, and calibration worked out separately in pandas."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from envs.scenarios.scenario import load_scenario

NYC = Path(os.environ.get("TLC_FILES", ""))
needs_nyc = pytest.mark.skipif(
    not os.environ.get("TLC_FILES"), reason="set TLC_FILES to a folder of the TLC's files"
)
MIDTOWN = [161, 162, 163, 164]
PICKUP, DROPOFF = "tpep_pickup_datetime", "tpep_dropoff_datetime"
ORIGIN, DESTINATION, FARE = "PULocationID", "DOLocationID", "fare_amount"
COLUMNS = [PICKUP, DROPOFF, ORIGIN, DESTINATION, FARE]


def make_trips(rows=3000, start="2025-07-01", days=28, zones=(*MIDTOWN, 230), seed=0):
    rng = np.random.default_rng(seed)
    pickups = pd.Timestamp(start) + pd.to_timedelta(rng.integers(0, days * 86_400, rows), "s")
    dropoffs = pickups + pd.to_timedelta(rng.integers(60, 1500, rows), "s")
    fares = rng.integers(300, 6000, rows) / 100
    values = [pickups, dropoffs, *rng.choice(zones, (2, rows)), fares]
    return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))


def trips_of(counts, start="2025-07-01 08:00"):
    """Records of the `counts` [days, steps, M, M] in Midtown, with steps of 3 minutes."""
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    days, steps, origins, destinations = np.unravel_index(cells, counts.shape)
    seconds = days * 86_400 + steps * 180 + np.random.default_rng(0).integers(0, 180, len(cells))
    pickups, zones = pd.Timestamp(start) + pd.to_timedelta(seconds, "s"), np.array(MIDTOWN)
    fares = 3 + np.arange(len(cells)) % 4000 / 100
    values = [pickups, pickups + pd.Timedelta("5min"), zones[origins], zones[destinations], fares]
    return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))


def reversals(trips):
    return trips.assign(**{FARE: -trips[FARE]})


def save(trips, path, **options):
    if path.suffix == ".parquet":
        trips.to_parquet(path, index=False, **options)
    else:
        trips.to_csv(path, index=False, **options)
    return path


def in_window(trips, zones, weekdays=(1,), hours=(8, 18)):
    when = trips[PICKUP].dt
    chosen = when.day_of_week.isin(weekdays) & (when.hour >= hours[0]) & (when.hour < hours[1])
    return trips[chosen & trips[ORIGIN].isin(zones) & trips[DESTINATION].isin(zones)]


def step_counts(trips, zones, hours=(8, 18), step=3):
    """[steps, M, M], of trips that are all in the window."""
    minutes = (trips[PICKUP].dt.hour - hours[0]) % 24 * 60 + trips[PICKUP].dt.minute
    counts = trips.groupby([minutes // step, ORIGIN, DESTINATION]).size()
    steps = range(((hours[1] - hours[0]) % 24 or 24) * 60 // step)
    cells = pd.MultiIndex.from_product([steps, zones, zones])
    return counts.reindex(cells, fill_value=0).to_numpy().reshape(-1, len(zones), len(zones))


class Calibrator:
    """Runs the command. After a run that worked, `scenario` and `city` are what it wrote."""

    def __init__(self, cli, folder):
        self.cli, self.out = cli, folder / "out.json"

    def __call__(self, *arguments, zones=MIDTOWN):
        self.out.unlink(missing_ok=True)
        chosen = ["--zones", ",".join(map(str, zones))] if zones else []
        result = self.cli("calibrate", *chosen, "--out", self.out, "--json", *arguments)
        if result.code == 0:
            summary = result.json
            assert summary["rows"] == summary["trips_used"] + sum(summary["dropped"].values())
            self.scenario = load_scenario(self.out)
            self.city = self.scenario.model.city
        return result

    def refusal(self, *arguments, **options):
        result = self(*arguments, **options)
        assert (result.code, result.out, self.out.exists()) == (2, "", False), result.err
        return result.err
