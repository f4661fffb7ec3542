import numpy as np
import pandas as pd
import pytest

from envs.files import spill, tables
from envs.taxi.calibration.demand import from_trips
from tests.support.trip_files import (
    COLUMNS,
    DESTINATION,
    DROPOFF,
    FARE,
    MIDTOWN,
    ORIGIN,
    PICKUP,
    in_window,
    make_trips,
    reversals,
    save,
    step_counts,
)

EVERY_DAY = ("--weekday", "all", "--hours", "0-24")


def test_rates_are_the_smoothed_mean_over_days(calibrate, tmp_path):
    trips, zones = make_trips(20_000), [163, 161, 230]
    summary = calibrate(save(trips, tmp_path / "t.parquet"), "--scale", 7, zones=zones).json
    used = in_window(trips, zones)
    mean = 7 * step_counts(used, zones) / 4
    bell = np.exp(-(np.arange(-8, 9) ** 2) / (2 * 2**2))
    mirrored = np.pad(mean, [(8, 8), (0, 0), (0, 0)], "symmetric")
    smooth = np.apply_along_axis(np.convolve, 0, mirrored, bell / bell.sum(), "valid")
    assert (summary["trips_used"], summary["days"]) == (len(used), 4)
    np.testing.assert_allclose(calibrate.scenario.model.base_rates, smooth, atol=1e-6)
    daily = [
        step_counts(day, zones).sum(axis=(1, 2)) for _, day in used.groupby(used[PICKUP].dt.date)
    ]
    for name, levels in calibrate.scenario.provenance["demand_percentiles"].items():
        np.testing.assert_allclose(levels, 7 * np.percentile(daily, int(name[1:]), axis=0))


def test_every_row_has_its_reason(calibrate, tmp_path):
    background = make_trips(5000, "2025-07-02", days=6)
    good = in_window(make_trips(2000, days=1), MIDTOWN)
    late = good[:3].assign(**{PICKUP: pd.Timestamp("2025-07-01 18:00")})
    flaws = [
        good[:2].assign(**{PICKUP: pd.NaT}),
        good[:1].assign(**{PICKUP: pd.Timestamp("2008-12-30 09:00")}),
        good[:1].assign(**{PICKUP: pd.Timestamp("2202-07-01 09:00")}),
        good[:1].assign(**{PICKUP: pd.Timestamp("1900-01-02 09:00")}),
        good[:4].assign(**{ORIGIN: [264, 265, -5, np.nan]}),
        good[:5].assign(**{DESTINATION: 132}),
        reversals(good[:6]),
        good[6:8].assign(**{FARE: -0.01}),
    ]
    first = save(pd.concat([background, good, late, *flaws]), tmp_path / "a.parquet")
    summary = calibrate(first, save(good[10:17], tmp_path / "b.csv"), "--dates", ":2025-07-06").json
    last_day = int((background[PICKUP] >= "2025-07-07").sum())
    assert summary["dropped"] == {
        "missing_time": 2,
        "stray_date": 3,
        "outside_dates": last_day,
        "other_weekday": len(background) - last_day,
        "outside_hours": 3,
        "unknown_zone": 4,
        "outside_zones": 5,
        "duplicate": 7,
        "negative_fare": 8,
        "reversed": 6,
    }
    np.testing.assert_array_equal(calibrate.city.mean_trips, step_counts(good[6:], MIDTOWN))


@pytest.mark.parametrize("on_disk", [False, True])
def test_overlaps_and_reversals_are_matched_across_files(calibrate, tmp_path, monkeypatch, on_disk):
    if on_disk:
        monkeypatch.setattr(spill, "MEMORY_RECORDS", 110)
        monkeypatch.setattr(spill, "BUFFER_RECORDS", 50)
        monkeypatch.setattr(tables, "BATCH_ROWS", 300)
        monkeypatch.setattr(tables, "CSV_BLOCK_BYTES", 20_000)
    trips = make_trips(4000, zones=MIDTOWN)
    drifted = trips[1000:].astype({ORIGIN: "float64", FARE: "float32", PICKUP: "datetime64[ms]"})
    files = [
        save(
            pd.concat([trips[:3000], reversals(trips[:50])]),
            tmp_path / "a.parquet",
            row_group_size=500,
        ),
        save(drifted.rename(columns=str.lower), tmp_path / "b.parquet"),
        save(reversals(trips[:400]), tmp_path / "c.csv.gz"),
    ]
    dropped = calibrate(*files, *EVERY_DAY).json["dropped"]
    assert dropped == {"duplicate": 2050, "negative_fare": 400, "reversed": 400}
    expected = step_counts(trips[400:], MIDTOWN, (0, 24)) / 28
    np.testing.assert_allclose(calibrate.city.mean_trips, expected, atol=1e-6)


def test_equal_rows_of_one_file_are_separate_trips(calibrate, tmp_path):
    trips = make_trips(500, days=2, zones=MIDTOWN)
    doubled = save(pd.concat([trips, trips, reversals(trips[:9])]), tmp_path / "t.csv")
    summary = calibrate(doubled, doubled, *EVERY_DAY).json
    assert summary["trips_used"] == 991
    assert any("repeat" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("rows_by_day", "days"),
    [
        ({0: 500, 1: 500, 14: 500}, 3),  # A gap.
        ({0: 4, 1: 500, 2: 500, 3: 9}, 2),  # Spill from the months on either side.
        ({0: 900, 1: 900, 2: 200, 3: 45, 4: 40}, 5),  # A collapse in demand.
        ({-4000: 1} | dict.fromkeys(range(40), 2), 40),  # A stray in a very thin sample.
        ({-4000: 100} | dict.fromkeys(range(40), 100), 41),  # A whole day from another year.
    ],
)
def test_only_covered_dates_are_days(calibrate, tmp_path, rows_by_day, days):
    start = pd.Timestamp("2025-07-01")
    parts = [
        make_trips(rows, start + pd.Timedelta(days=day), 1, MIDTOWN, seed)
        for seed, (day, rows) in enumerate(rows_by_day.items())
    ]
    assert calibrate(save(pd.concat(parts), tmp_path / "t.csv"), *EVERY_DAY).json["days"] == days


def test_a_stray_counts_on_a_day_that_another_file_covers(calibrate, tmp_path):
    june = make_trips(500, "2025-06-30", 1, MIDTOWN)
    july = pd.concat(
        [make_trips(500, days=1, zones=MIDTOWN), make_trips(2, "2025-06-30", 1, MIDTOWN, 1)]
    )
    summary = calibrate(
        save(june, tmp_path / "6.csv"), save(july, tmp_path / "7.csv"), *EVERY_DAY
    ).json
    assert (summary["trips_used"], summary["days"]) == (1002, 2)


def test_a_day_with_trips_only_elsewhere_has_zero_demand(calibrate, tmp_path):
    trips = pd.concat([make_trips(500, days=1), make_trips(500, "2025-07-08", 1, [132, 138])])
    assert calibrate(save(trips, tmp_path / "t.csv")).json["days"] == 2


def test_a_day_that_the_file_stops_in_is_left_out(calibrate, tmp_path):
    trips = make_trips(15_000, days=15)
    file = save(trips[trips[PICKUP] < "2025-07-15 12:00"], tmp_path / "t.parquet")
    summary = calibrate(file).json
    morning = trips[PICKUP].between("2025-07-15 08:00", "2025-07-15 11:59:59")
    assert (summary["days"], summary["dropped"]["partial_day"]) == (2, morning.sum())
    assert calibrate(file, "--hours", "8-12").json["days"] == 3


def test_a_night_belongs_to_the_day_on_which_it_starts(calibrate, tmp_path):
    trips = make_trips(9000, "2025-07-04", days=15, zones=MIDTOWN)
    summary = calibrate(save(trips, tmp_path / "t.csv"), "--weekday", "Fri", "--hours", "22-4").json
    # The file ends at midnight on the third Friday.
    nights = pd.concat(
        trips[trips[PICKUP].between(f"2025-07-{day} 22:00", f"2025-07-{day + 1} 03:59:59")]
        for day in (4, 11)
    )
    assert (summary["days"], summary["trips_used"]) == (2, len(nights))
    np.testing.assert_allclose(calibrate.city.mean_trips, step_counts(nights, MIDTOWN, (22, 4)) / 2)


@pytest.mark.parametrize("step", [1, 7, 15])
def test_other_steps_keep_speed_and_money_per_minute(calibrate, tmp_path, step):
    trips = make_trips(days=7)
    file = save(trips, tmp_path / "t.csv")
    summary = calibrate(file, "--step-minutes", step, "--weekday", "sat-mon").json
    expected = step_counts(in_window(trips, MIDTOWN, (5, 6, 0)), MIDTOWN, step=step)
    assert (summary["steps"], summary["trips_used"]) == (600 // step, expected.sum())
    np.testing.assert_allclose(calibrate.city.mean_trips, expected / 3, atol=1e-6)
    assert calibrate.scenario.settings.fare_per_step == pytest.approx(2.17 * step / 3)
    km = np.linalg.norm(np.subtract(*calibrate.city.centroids_km[[0, 3]]))
    assert calibrate.city.durations[0, 3] == np.ceil(km / 20 * 60 / step)


def test_a_large_city_is_stored_in_longer_periods(calibrate, tmp_path, monkeypatch):
    monkeypatch.setattr(from_trips, "MAX_STORED_RATES", 1100)
    trips = make_trips(days=1)
    calibrate(save(trips, tmp_path / "t.csv"))
    assert (calibrate.city.period_minutes, calibrate.city.steps) == (12, 200)
    expected = step_counts(in_window(trips, MIDTOWN), MIDTOWN, step=12)
    np.testing.assert_array_equal(calibrate.city.mean_trips, expected)


def test_observed_durations_are_medians_rounded_up(calibrate, tmp_path):
    zones = [161, 162, 202]  # No adjacent zone leads to Roosevelt Island, 202.
    trips = make_trips(2000, zones=zones)
    trips[DROPOFF] += pd.to_timedelta(5 * (trips[ORIGIN] - 161) // 4, "min")
    trips = trips[(trips[ORIGIN] != 161) | (trips[DESTINATION] != 202)]
    running = trips.assign(**{DROPOFF: trips[PICKUP] + pd.Timedelta(hours=23)})
    file = save(pd.concat([trips, running]), tmp_path / "t.csv")
    assert "zone 202 is unreachable" in calibrate.refusal(file, zones=zones)
    calibrate(file, *EVERY_DAY, "--durations", "observed", zones=zones)
    steps = (trips[DROPOFF] - trips[PICKUP]).dt.total_seconds() / 180
    medians = steps.groupby([trips[ORIGIN], trips[DESTINATION]]).quantile(0.5, "lower")
    expected = np.ceil(medians.unstack().to_numpy())
    np.fill_diagonal(expected, 0)
    expected[0, 2] = min(expected[:2, 1].sum(), expected[1, 0]) + expected[1, 2]
    np.testing.assert_array_equal(calibrate.city.durations, expected)


def test_a_pair_with_few_trips_goes_at_the_others_pace(calibrate, tmp_path):
    trips = make_trips(zones=[161, 162])
    trips[DROPOFF] = trips[PICKUP] + pd.Timedelta(minutes=13.5)
    calibrate(save(trips, tmp_path / "t.csv"), "--durations", "observed")
    km = np.linalg.norm(calibrate.city.centroids_km - calibrate.city.centroids_km[0], axis=1)
    assert list(calibrate.city.durations[0, [1, 3]]) == [5, np.ceil(4.5 * km[3] / km[1])]


def test_only_doubtful_data_gets_a_warning(calibrate, tmp_path):
    def warnings(trips):
        return " ".join(calibrate(save(trips, tmp_path / "t.parquet")).json["warnings"])

    trips = make_trips(40_000, zones=MIDTOWN)
    assert warnings(trips) == ""
    assert "thin data" in warnings(trips[:2000])
    assert "only 1 day" in warnings(trips[trips[PICKUP] < "2025-07-03"])
    assert "in the hours 17," in warnings(trips[trips[PICKUP].dt.hour != 17])
    assert "zones: 164" in warnings(trips[trips[ORIGIN] != 164])
    assert "not on the map" in warnings(trips.replace({DESTINATION: {164: 264}}))
    assert "first 2025-07-08" in warnings(trips[(trips[PICKUP].dt.day != 8) | (trips.index < 7000)])


def test_for_hire_files_need_no_fare_and_green_ones_mix_in(calibrate, tmp_path):
    hired, green = (
        make_trips(300, days=1, zones=MIDTOWN),
        make_trips(200, days=1, zones=MIDTOWN, seed=1),
    )
    names = ["pickup_datetime", "dropOff_datetime", "PUlocationID", "DOlocationID"]
    (tmp_path / "trips").mkdir()
    save(hired[COLUMNS[:4]].set_axis(names, axis=1), tmp_path / "trips/fhv.parquet")
    save(green.rename(columns=lambda name: name.replace("tpep", "lpep")), tmp_path / "trips/g.csv")
    assert calibrate(tmp_path / "trips", *EVERY_DAY).json["trips_used"] == 500
    assert calibrate(tmp_path / "trips/*.csv", *EVERY_DAY).json["trips_used"] == 200


def test_a_calibrated_scenario_evaluates(calibrate, cli, tmp_path):
    calibrate(
        save(make_trips(), tmp_path / "t.csv"), "--hours", "8-9", "--scale", 100, "--fleet", 12
    )
    result = cli("evaluate", calibrate.out, "--method", "lif", "--episodes", 4, "--json").json
    assert 0 < result["share_of_bound"] < 1


@pytest.mark.parametrize("name", ["trips.parquet", "trips.csv"])
def test_flex_fare_trips_count_and_only_true_reversals_go(calibrate, tmp_path, name):
    trips = make_trips(1000, zones=MIDTOWN)
    trips["total_amount"] = trips[FARE] + 4
    trips.loc[900:, FARE] *= -1
    undone = reversals(trips[:30]).assign(total_amount=-trips["total_amount"][:30])
    undone.loc[:4, "total_amount"] = np.nan
    summary = calibrate(save(pd.concat([trips, undone]), tmp_path / name), *EVERY_DAY).json
    assert summary["dropped"] == {"negative_fare": 30, "reversed": 30}
    expected = step_counts(trips[30:], MIDTOWN, (0, 24)) / 28
    np.testing.assert_allclose(calibrate.city.mean_trips, expected, atol=1e-6)
