import zipfile

import numpy as np
import pyproj
import pytest
import shapefile

from tests.support.trip_files import in_window, make_trips, save, step_counts

# Three squares of 1.4 km in a row, in metres, with ids as long as census tracts'.
IDS, SIDE = [17031010100, 17031010201, 17031010202], 1400
CORNERS = [(440_000 + SIDE * index, 4_630_000) for index in range(3)]
IN_A_ROW = [[0, 2, 3], [2, 0, 2], [3, 2, 0]]
UTM = pyproj.CRS.from_epsg(26916)
NAMES = {"pickup_time": "Start", "dropoff_time": "End", "origin": "From tract", "destination": "To"}
TRIPS = make_trips(zones=IDS)


@pytest.fixture
def command(tmp_path):
    file = save(TRIPS.set_axis([*NAMES.values(), "Fare"], axis=1), tmp_path / "trips.csv")
    return [file, *(f"--column={role}={name}" for role, name in NAMES.items()), "--zone-map"]


def write_shapefile(path, crs):
    move = pyproj.Transformer.from_crs(UTM, crs, always_xy=True).transform
    with shapefile.Writer(path) as writer:
        writer.field("tract", "C")
        for zone, (x, y) in zip(IDS, CORNERS, strict=True):
            ring = [(x, y), (x, y + SIDE), (x + SIDE, y + SIDE), (x + SIDE, y), (x, y)]
            writer.poly([[move(*point) for point in ring]])
            writer.record(str(zone))
    path.with_suffix(".prj").write_text(crs.to_wkt("WKT1_ESRI"))
    return path


@pytest.mark.parametrize("epsg", [26916, 3435, 4326, 3857], ids=["m", "ft", "degrees", "mercator"])
def test_a_shapefile_gives_true_distances(calibrate, command, tmp_path, epsg):
    shapes = write_shapefile(tmp_path / "z.shp", pyproj.CRS.from_epsg(epsg))
    calibrate(*command, shapes, "--column", "zone_id=tract", zones=None)
    assert calibrate.city.durations.tolist() == IN_A_ROW
    assert calibrate.city.adjacency.tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    gaps = np.linalg.norm(np.diff(calibrate.city.centroids_km, axis=0), axis=1)
    np.testing.assert_allclose(gaps, 1.4, rtol=2e-3)
    np.testing.assert_allclose(
        calibrate.city.mean_trips, step_counts(in_window(TRIPS, IDS), IDS) / 4
    )


def test_a_zipped_shapefile_must_be_whole(calibrate, command, tmp_path):
    write_shapefile(tmp_path / "z.shp", UTM)
    archive = tmp_path / "zones.zip"
    command += [archive, "--column", "zone_id=tract"]
    for suffix, cause in [("shp", ".dbf file is missing"), ("dbf", ".prj file"), ("prj", None)]:
        with zipfile.ZipFile(archive, "a") as packed:
            packed.write(tmp_path / f"z.{suffix}", f"inner/z.{suffix}")
        assert cause is None or cause in calibrate.refusal(*command, zones=None)
    assert calibrate(*command, zones=None).json["zones"] == IDS
    archive.write_bytes(archive.read_bytes()[:300])
    assert "cut off" in calibrate.refusal(*command, zones=None)


def test_a_table_of_centroids_with_and_without_adjacency(calibrate, command, tmp_path):
    degrees = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform
    rows = [
        f"{zone},Zone {zone},{x},{y}"
        for zone, (x, y) in zip(IDS, [degrees(*c) for c in CORNERS], strict=True)
    ]
    table, pairs = tmp_path / "zones.csv", tmp_path / "pairs.csv"
    table.write_text("\n".join(["ID,Name,Longitude,Latitude", *rows]))
    calibrate(*command, table, zones=None)
    assert calibrate.city.durations.tolist() == IN_A_ROW
    assert calibrate.city.names[0] == f"Zone {IDS[0]}"
    pairs.write_text(f"zone_a,zone_b\n{IDS[0]},{IDS[2]}\n{IDS[1]},{IDS[2]}\n")
    calibrate(*command, table, "--adjacency", pairs, zones=None)
    assert calibrate.city.durations[0].tolist() == [0, 5, 3]


def test_names_are_tidied_and_a_guessed_encoding_is_said(calibrate, command, tmp_path):
    table = tmp_path / "zones.csv"
    table.write_bytes(f"id;name;x_km;y_km\n{IDS[0]};Café\xa0 Nord\0;0,5;1\n".encode("cp1252"))
    assert "Windows-1252" in calibrate(*command, table, zones=None).err
    assert calibrate.city.names == ("Café Nord",)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,name\n1,a\n", "needs lon and lat"),
        ("id,lon,lat\n1,0,0\n1,1,1\n", "zone 1 is listed twice"),
        ("id,lon,lat\n1,0,195\n", "out of range for zone 1"),
        ("tract,x_km,y_km\n1,0,0\n", "--column zone_id=NAME"),
    ],
)
def test_a_bad_zone_table_is_named(calibrate, command, tmp_path, text, cause):
    (tmp_path / "zones.csv").write_text(text)
    assert cause in calibrate.refusal(*command, tmp_path / "zones.csv", zones=None)
