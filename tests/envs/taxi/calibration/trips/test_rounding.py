"""Pickup times that a city rounded before it published them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from envs.taxi.calibration.recorded_days import read_days
from tests.support.trip_files import (
    DROPOFF,
    FARE,
    MIDTOWN,
    PICKUP,
    in_window,
    make_trips,
    save,
    step_counts,
)

TRIPS = make_trips(20_000, days=1, zones=MIDTOWN).drop(columns=[DROPOFF, FARE])


def rounded(unit, lead=0):
    return TRIPS.assign(
        **{PICKUP: (TRIPS[PICKUP] + pd.Timedelta(minutes=lead)).dt.floor(f"{unit}min")}
    )


@pytest.mark.parametrize("unit", [15, 60])
def test_trips_are_spread_evenly_within_their_own_period(calibrate, tmp_path, unit):
    file = save(rounded(unit), tmp_path / "t.parquet")
    result = calibrate(file)
    assert f"rounded to {unit} min" in result.err
    assert "repeat" not in result.err
    counts = calibrate.city.mean_trips.reshape(-1, unit // 3, 4, 4)
    exact = step_counts(in_window(TRIPS, MIDTOWN), MIDTOWN, step=unit)
    np.testing.assert_array_equal(counts.sum(axis=1), exact)
    assert stats.chisquare(counts.sum(axis=(0, 2, 3))).pvalue > 0.01
    replayed = read_days(calibrate.scenario, [file]).counts()
    np.testing.assert_array_equal(replayed[0], calibrate.city.mean_trips)

    calibrate(file, "--rounding", "off")
    np.testing.assert_array_equal(calibrate.city.mean_trips[:: unit // 3], exact)


def test_times_rounded_to_the_nearest_are_spread_around_it(calibrate, tmp_path):
    file = save(rounded(60, lead=30), tmp_path / "t.parquet")
    calibrate(file, "--rounding", "nearest")
    totals = calibrate.city.mean_trips.sum(axis=(1, 2))
    exact = step_counts(in_window(TRIPS, MIDTOWN), MIDTOWN).sum(axis=(1, 2))
    # From half past to half past, all trips share a time. The half hours at the ends get half.
    inner = [part[10:-10].reshape(9, 20).sum(axis=1) for part in (totals, exact)]
    np.testing.assert_array_equal(*inner)
    assert [totals[:10].sum(), totals[-10:].sum()] == pytest.approx([20_000 / 48] * 2, rel=0.15)


def test_the_order_of_rows_and_copies_of_files_change_nothing(calibrate, tmp_path):
    trips = rounded(15)
    calibrate(first := save(trips, tmp_path / "a.parquet"))
    once = calibrate.city.mean_trips
    calibrate(save(trips[::-1], tmp_path / "b.csv"), first)
    np.testing.assert_array_equal(calibrate.city.mean_trips, once)


def test_a_file_of_one_hour_is_spread_too(calibrate, tmp_path):
    trips = in_window(rounded(60), MIDTOWN, hours=(8, 9))
    calibrate(save(trips, tmp_path / "t.csv"), "--hours", "8-9")
    assert calibrate.city.mean_trips.sum(axis=(1, 2)).min() > len(trips) / 40


def test_rounded_times_show_no_durations(calibrate, tmp_path):
    trips, flags = rounded(15), ["--durations", "observed"]
    trips[DROPOFF] = trips[PICKUP]
    assert "trip_seconds" in calibrate.refusal(save(trips, tmp_path / "t.parquet"), *flags)
    calibrate(save(trips.assign(trip_seconds=400), tmp_path / "t.parquet"), *flags)
    assert calibrate.city.durations[0].tolist() == [0, 3, 3, 3]
