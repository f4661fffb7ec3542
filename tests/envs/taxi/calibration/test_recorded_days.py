"""Each day's requests for a backtest, against the counts that the files were made from."""

import json

import numpy as np
import pandas as pd
import pytest

from envs.errors import InputError
from envs.scenarios.scenario import load_scenario
from envs.taxi.calibration.recorded_days import read_days
from tests.support.trip_files import (
    DROPOFF,
    MIDTOWN,
    NYC,
    ORIGIN,
    PICKUP,
    make_trips,
    needs_nyc,
    reversals,
    save,
    trips_of,
)

#: Two weeks from Tuesday, 1 July 2025.
COUNTS = np.random.default_rng(0).poisson(0.5, (14, 20, 4, 4))
WEEKDAYS = [0, 1, 2, 3, 6, 7, 8, 9, 10, 13]


@pytest.mark.parametrize(("hours", "start"), [("8:30-9:30", "08:30"), ("23:45-0:45", "23:45")])
def test_days_are_read_as_the_scenarios_own_were(calibrate, tmp_path, hours, start):
    trips = trips_of(COUNTS, f"2025-07-01 {start}")
    early, late = (trips.assign(**{PICKUP: trips[PICKUP] + pd.Timedelta(h)}) for h in ("-1h", "1h"))
    cancelled = trips.assign(fare_amount=1234.5)[::7]
    rows = pd.concat([trips, early, late, cancelled, reversals(cancelled)])
    file = save(rows.rename(columns={ORIGIN: "Where"}), tmp_path / "t.parquet")
    flags = ["--weekday=mon-fri", "--dates=:2025-07-08", "--column=origin=Where"]
    calibrate(file, "--hours", hours, *flags)
    np.testing.assert_allclose(calibrate.city.mean_trips, COUNTS[WEEKDAYS[:6]].mean(0), atol=1e-6)

    found = read_days(calibrate.scenario, [file, file])
    assert [day.day - 1 for day in found.dates] == WEEKDAYS
    assert found.calibrated.tolist() == [True] * 6 + [False] * 4
    np.testing.assert_array_equal(found.counts(), COUNTS[WEEKDAYS])
    assert found.rows == found.requests.sum() + sum(found.dropped.values())
    weekend = read_days(calibrate.scenario, [file], dates="2025-07-10:", weekday="weekend")
    np.testing.assert_array_equal(weekend.counts(), COUNTS[11:13])
    assert not weekend.calibrated.any()


def test_a_shorter_horizon_has_only_its_steps(tmp_path):
    file = save(trips_of(COUNTS), tmp_path / "t.csv")
    found = read_days(load_scenario("nyc-midtown", {"horizon": 7}), [file])
    np.testing.assert_array_equal(found.counts(), COUNTS[:, :7])
    assert not found.calibrated.any()


def test_a_scenario_of_an_earlier_release_knows_its_days_by_their_span(calibrate, tmp_path):
    file = save(trips_of(COUNTS), tmp_path / "t.csv")
    calibrate(file, "--hours=8-9", "--weekday=tue,wed", "--dates=:2025-07-08")
    document = json.loads(calibrate.out.read_text())
    del document["provenance"]["dates"], document["provenance"]["reading"]
    calibrate.out.write_text(json.dumps(document))
    found = read_days(load_scenario(calibrate.out), [file], weekday="all")
    assert np.flatnonzero(found.calibrated).tolist() == [0, 1, 7]


def test_one_later_day_takes_the_date_order_of_the_earlier_ones(calibrate, tmp_path):
    trips, options = trips_of(COUNTS), {"date_format": "%d/%m/%Y %H:%M:%S"}
    calibrate(save(trips, tmp_path / "all.csv", **options), "--hours=8-9")
    one = save(trips[trips[PICKUP].dt.day == 8], tmp_path / "one.csv", **options)
    np.testing.assert_array_equal(read_days(calibrate.scenario, [one]).counts(), COUNTS[[7]])


def test_what_cannot_be_replayed_is_named(tmp_path):
    file, hourly = save(make_trips().drop(columns=DROPOFF), tmp_path / "t.csv"), tmp_path / "h.csv"
    hourly.write_text(f"hour,origin,destination,trips\n8,{MIDTOWN[0]},{MIDTOWN[1]},3\n")
    for name, files, options, cause in [
        ("mrp-quadratic", [file], {}, "only a taxi scenario"),
        ("nyc-midtown", [], {}, "give the files"),
        ("nyc-midtown", [hourly], {}, "an hourly table has no days"),
        ("nyc-midtown", [file], {"dates": "2024"}, "3,000 outside_dates"),
        ("nyc-midtown", [file], {"columns": {"orign": "a"}}, "did you mean 'origin'"),
        ("nyc-village", [file], {}, "no trips match"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_days(load_scenario(name), files, **options)


@needs_nyc
def test_the_villages_later_days_are_held_out_and_match_pandas():
    path = NYC / "days/village11_trips.csv.gz"
    trips = pd.read_csv(path, parse_dates=["time"])
    when = trips["time"].dt
    days, dates = pd.factorize(when.date, sort=True)
    expected = np.zeros((len(dates), 30, 11, 11), dtype=int)
    steps = (when.hour * 60 + when.minute - 510) // 2
    np.add.at(expected, (days, steps, trips["origin"], trips["destination"]), 1)
    found = read_days(load_scenario("nyc-village"), [path])
    assert found.dates == list(dates)
    assert found.calibrated.tolist() == [day.month < 9 for day in dates]
    np.testing.assert_array_equal(found.counts(), expected)
