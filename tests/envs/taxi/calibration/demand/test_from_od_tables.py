import numpy as np
import pandas as pd
import pytest

from tests.support.trip_files import MIDTOWN, make_trips, save

RATES = np.random.default_rng(0).integers(0, 9, (13, 5, 5)) / 4
CELLS = pd.MultiIndex.from_product(
    [range(7, 20), [*MIDTOWN, 230], [*MIDTOWN, 230]], names=["hour", "PULocationID", "DOLocationID"]
)
TABLE = (
    pd.Series(RATES.ravel(), CELLS, name="trips_per_hour").reset_index().query("trips_per_hour > 0")
)


@pytest.mark.parametrize("hour", ["{}", "{}.0", "{:02}:00", "{}:00:00"])
def test_an_hours_trips_are_spread_over_its_steps(calibrate, tmp_path, hour):
    table = TABLE.assign(hour=TABLE.hour.map(hour.format)).rename(columns=str.upper)
    file = save(table, tmp_path / "od.csv", sep=";", decimal=",", encoding="utf-16")
    calibrate(file, "--set", "smoothing=0", "--scale", 2)
    expected = 2 * np.repeat(RATES[1:11, :4, :4], 20, axis=0) / 20
    np.testing.assert_allclose(calibrate.scenario.model.base_rates, expected, atol=1e-9)
    assert "demand_percentiles" not in calibrate.scenario.provenance


def test_overlapping_tables_count_once(calibrate, tmp_path):
    early = save(TABLE.query("hour < 13"), tmp_path / "a.parquet")
    late = TABLE.query("hour > 10")
    calibrate(early, save(late, tmp_path / "b.csv"))
    np.testing.assert_array_equal(calibrate.city.mean_trips, RATES[1:11, :4, :4])
    other = save(late.assign(trips_per_hour=99), tmp_path / "c.csv")
    assert "another value in an earlier file" in calibrate.refusal(early, other)
    assert "one kind" in calibrate.refusal(early, save(make_trips(), tmp_path / "t.csv"))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE.query("hour != 12"), "no rows for hour 12"),
        (pd.concat([TABLE, TABLE]), "listed twice"),
        (TABLE.assign(trips_per_hour=-1), "needs a number from 0"),
        (TABLE.assign(trips_per_hour=np.nan), "needs a number from 0"),
        (TABLE.assign(hour=TABLE.hour + 0.5), "'7.5' is not an hour"),
        (TABLE.assign(hour=TABLE.hour + 5), "'24' is not an hour"),
        (TABLE.assign(PULocationID=1), "no trips match"),
        (TABLE.drop(columns="trips_per_hour"), "no trips column"),
        (TABLE[:0], "no rows"),
    ],
    ids=range(9),
)
def test_a_bad_table_is_named(calibrate, tmp_path, table, cause):
    assert cause in calibrate.refusal(save(table, tmp_path / "od.csv"))
