"""Trips as other programs save them give the clean file's result, or a message."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from envs.files import tables
from tests.support.trip_files import (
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

SOUND = make_trips(600, "2025-07-08", days=8, zones=MIDTOWN)
TRIPS = pd.concat([SOUND, reversals(SOUND[:100])]).assign(note="café, 1")
CLEAN = TRIPS.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def dated(spelling):
    return TRIPS.to_csv(index=False, date_format=spelling)


def with_times(change):
    return TRIPS.assign(**{name: change(TRIPS[name]) for name in (PICKUP, DROPOFF)})


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


FORMS = {
    "zip": zipped({"july/t.csv": CLEAN, "__MACOSX/july/._t.csv": "x", "README.txt": "x"}),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": TRIPS.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "semicolons": "sep=;\n" + TRIPS.to_csv(index=False, sep=";", decimal=","),
    "title": f"Trips, July 2025\n\n{CLEAN}",
    "other case": f"{HEADER.upper().replace('_', ' ').replace(',', ', ')}\n{BODY}",
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n , \n", 20),
    "quoted": TRIPS.assign(note="a\nb").to_csv(quoting=1),
    "trailing commas": HEADER + "\n" + BODY.replace("\n", ",,\n"),
    "month first": dated("%m/%d/%Y %I:%M:%S %p"),
    "no-break spaces": dated("%m/%d/%Y\u00a0%I:%M:%S\u202f%p"),
    "day first": dated("%d/%m/%y %H:%M"),
    "dotted": dated("%d.%m.%Y %H:%M:%S"),
    "named month": dated("%d-%b-%Y %H:%M:%S"),
    "offset": dated("%Y-%m-%dT%H:%M:%S.000-04:00"),
    "serial days": with_times(
        lambda t: (t - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    ).to_csv(),
    "accounting": TRIPS.assign(
        **{FARE: [f"(${-fare})" if fare < 0 else f"${fare}" for fare in TRIPS[FARE]]}
    ).to_csv(),
}


def assert_clean_result(calibrate, *arguments):
    summary = calibrate(*arguments, "--weekday", "all").json
    expected = step_counts(in_window(SOUND[100:], MIDTOWN, range(7)), MIDTOWN) / 8
    np.testing.assert_allclose(calibrate.city.mean_trips, expected)
    assert summary["rows"] == len(TRIPS)
    assert calibrate.scenario.provenance["first_day"] == "2025-07-08"


@pytest.mark.parametrize("form", FORMS)
def test_csv_forms(calibrate, tmp_path, monkeypatch, form):
    monkeypatch.setattr(tables, "CSV_BLOCK_BYTES", 9000)
    content = FORMS[form]
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_clean_result(calibrate, tmp_path / "t.csv")


def test_a_folder_is_read_whole_and_what_is_skipped_is_named(calibrate, tmp_path):
    folder = tmp_path / "trips"
    skipped = ["_temporary/0/t.csv", ".ipynb_checkpoints/t.csv", "week3.xlsx"]
    files = dict.fromkeys(skipped, CLEAN.encode()) | {
        "week1.csv": TRIPS[:300].to_csv().encode(),
        "later/week2.zip": zipped({"week2.csv": TRIPS[300:].to_csv()}),
        "zones.zip": zipped({"zones.shp": ""}),
    }
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    assert_clean_result(calibrate, folder)
    assert "skipped week3.xlsx, zones.zip, .ipynb_checkpoints, _temporary;" in calibrate(folder).err


def test_times_in_utc_need_the_citys_zone(calibrate, tmp_path):
    local = with_times(lambda times: times.dt.tz_localize("America/New_York"))
    assert_clean_result(calibrate, save(local, tmp_path / "local.parquet"))
    utc = with_times(lambda times: times.dt.tz_localize("America/New_York").dt.tz_convert("UTC"))
    for file in (save(utc, tmp_path / "t.parquet"), save(utc, tmp_path / "t.csv")):
        assert "--timezone" in calibrate.refusal(file)
        assert_clean_result(calibrate, file, "--timezone", "America/New_York")


def test_an_ambiguous_date_order_is_named(calibrate, tmp_path):
    file = save(make_trips(days=3), tmp_path / "t.csv", date_format="%d/%m/%Y %H:%M")
    assert "ambiguous" in calibrate.refusal(file)
    for order, first_day in {"dmy": "2025-07-01", "mdy": "2025-01-07"}.items():
        calibrate(file, "--date-order", order)
        assert calibrate.scenario.provenance["first_day"] == first_day


def test_an_unreadable_time_is_counted_and_shown(calibrate, tmp_path):
    (tmp_path / "t.csv").write_text(f"{CLEAN}2025-07-32 09:00:00,,161,161,5,\n")
    result = calibrate(tmp_path / "t.csv")
    assert result.json["dropped"]["unreadable_time"] == 1
    assert "'2025-07-32 09:00:00' is not a date" in result.err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (f"{HEADER}\n", "no rows"),
        (BODY, "has no header"),
        (CLEAN[:-40], "cut off"),
        (gzip.compress(CLEAN.encode())[:-900], "cut off"),
        (TRIPS.to_parquet()[:-900], "cut off"),
        (zipped({"xl/workbook.xml": ""}), "save the table as CSV"),
        (zipped({"t.csv": CLEAN})[:-900], "cut off"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "holds a.csv, b.csv; unpack it"),
        (zipped({"t.parquet": TRIPS.to_parquet()}), "holds a Parquet file"),
        (bytes(range(256)) * 9, "neither"),
        (CLEAN.replace("DOLocationID", "to"), "no destination column (DOLocationID"),
        (CLEAN.replace("note", "pulocationid"), "two columns"),
        (CLEAN.replace("note", "trips"), "counts of trips beside dates"),
        ("pickup_datetime, pickup_longitude, pickup_latitude\n", "no destination_lon column"),
        (dated("%Y-%m-%d"), "time of day"),
        (TRIPS.assign(**{ORIGIN: "Midtown"}).to_csv(), "PULocationID: 'Midtown' is not a number"),
        (TRIPS.assign(**{ORIGIN: 161.5}).to_csv(), "161.5 is not a zone id"),
        (TRIPS.assign(**{FARE: "1.234"}).to_csv(sep=";"), "decimals or thousands"),
        (make_trips(start="2025-07-02", days=2).to_csv(), "covers Wed 2025-07-02 00:00 to Thu"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "file",
)
def test_a_bad_file_is_named_with_the_cause(calibrate, tmp_path, content, cause):
    (tmp_path / "bad").write_bytes(content if isinstance(content, bytes) else content.encode())
    message = calibrate.refusal(tmp_path / "bad").partition("error: ")[2]
    assert message.startswith(str(tmp_path / "bad"))
    assert cause in message.removeprefix(str(tmp_path))


def test_a_bike_shares_column_names(calibrate, tmp_path):
    (tmp_path / "z.csv").write_text("id,long,lat\n1,-87.65,41.87\n2,-87.63,41.87\n")
    (tmp_path / "t.csv").write_text(
        "starttime,start station longitude,start station latitude,end station longitude,"
        "end station latitude\n2025-07-01 08:01:38,-87.631,41.87,-87.649,41.87\n"
    )
    calibrate(tmp_path / "t.csv", "--zone-map", tmp_path / "z.csv", zones=[1, 2])
    assert calibrate.city.mean_trips[0].tolist() == [[0, 0], [1, 0]]


def test_a_zip_of_several_tables_may_stay_where_it_was_unpacked(calibrate, tmp_path):
    weeks = {"week1.csv": TRIPS[:300].to_csv(), "week2.csv": TRIPS[300:].to_csv()}
    (folder := tmp_path / "trips").mkdir()
    (folder / "download.zip").write_bytes(zipped(weeks))
    assert "unpack it" in calibrate.refusal(folder)
    for name, text in weeks.items():
        (folder / name).write_text(text)
    assert_clean_result(calibrate, folder)
