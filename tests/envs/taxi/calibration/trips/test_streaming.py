import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envs.errors import InputError
from envs.files import spill, tables
from envs.taxi.calibration.calibrate import Recipe, calibrate
from envs.taxi.calibration.geography.zone_map import ZoneMap
from envs.taxi.calibration.selection import Selection
from envs.taxi.calibration.trips import scan
from envs.taxi.calibration.trips.duplicates import TRIP, Status, statuses, trip_keys
from tests.support.trip_files import MIDTOWN, make_trips, reversals, save


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(1, 3), st.booleans()), max_size=40))
def test_fates_match_counting_by_hand(rows):
    trips = np.zeros(len(rows), TRIP)
    trips["key"] = trip_keys(np.array([trip for trip, _, _ in rows], dtype=np.int64))
    trips["source"] = [2 * file + charged for _, file, charged in rows]
    found, copies = statuses(trips), Counter(rows)
    for trip in range(5):
        own = found[[row[0] == trip for row in rows]]
        refunds, charges = (max(copies[trip, file, sign] for file in (1, 2, 3)) for sign in (0, 1))
        assert np.isin(own, [Status.USED, Status.REPEATED]).sum() == max(charges - refunds, 0)
        assert (own == Status.REVERSED).sum() == min(charges, refunds)
        assert (own == Status.NEGATIVE_FARE).sum() == refunds


def test_nearby_trips_get_distinct_keys():
    fields = np.indices((200, 100, 10)).reshape(3, -1)
    assert len(np.unique(trip_keys(*fields))) == 200_000


def test_spilled_groups_are_bounded_and_keep_each_key_together(monkeypatch):
    monkeypatch.setattr(spill, "MEMORY_RECORDS", 200)
    monkeypatch.setattr(spill, "FAN_BITS", 2)
    records = np.zeros(20_000, TRIP)
    records["key"] = trip_keys(np.random.default_rng(0).integers(0, 3000, len(records)))
    records["pair"] = np.arange(len(records))
    with spill.Spill(TRIP, "trip") as store:
        for batch in np.split(records, 40):
            store.add(batch)
        groups = list(store.groups())
    assert max(map(len, groups)) <= 200
    assert sum(len(set(group["key"])) for group in groups) == len(set(records["key"]))
    np.testing.assert_array_equal(np.sort(np.concatenate(groups), order="pair"), records)


def test_endless_copies_of_one_row_are_refused(monkeypatch):
    monkeypatch.setattr(spill, "MEMORY_RECORDS", 10)
    with spill.Spill(TRIP, "trip") as store, pytest.raises(InputError, match="the same trip"):
        store.add(np.zeros(11, TRIP))
        list(store.groups())


def test_memory_does_not_grow_with_rows_even_on_one_day(tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "MEMORY_RECORDS", 20_000)
    monkeypatch.setattr(spill, "BUFFER_RECORDS", 10_000)
    monkeypatch.setattr(tables, "BATCH_ROWS", 10_000)
    monkeypatch.setattr(scan, "MAX_THREADS", 1)
    recipe = Recipe(ZoneMap.tlc(), MIDTOWN, Selection.parse(hours="0-24"))

    def peak_bytes(rows):
        trips = make_trips(rows, days=1, zones=MIDTOWN)
        file = save(pd.concat([trips, reversals(trips[::2])]), tmp_path / "t.parquet")
        tracemalloc.start()
        try:
            assert calibrate([file, file], recipe).provenance["trips_used"] == rows // 2
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Keeping the rows would take 20 bytes each, or 16 MB more.
    assert peak_bytes(300_000) < peak_bytes(30_000) + 2e6
