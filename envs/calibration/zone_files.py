"""Another city's zones, from a shapefile or a table of centroids."""

import logging
import re
import struct
import zipfile
import zlib
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapefile
import shapely

from envs.calibration.cells import blank_rows, distinct, numbers, whole_numbers
from envs.calibration.columns import COLUMN_HINT, ZONE_ROLES, with_names
from envs.calibration.tables import Batch, Roles, Table, find_columns, open_table
from envs.calibration.zones import MAX_CITY_ZONES, ZoneMap
from envs.encodings import GUESS_NOTE, GUESSED
from envs.errors import InputError

TOUCHING_KM = 0.001524  # 5 feet
MAX_SHAPEFILE_BYTES = 256 * 2**20
KM_PER_UNIT = {"km": 1.0, "m": 0.001, "ft": 0.0003048}
POSITION_ROLES = {f"{axis}_{unit}": [f"{axis}_{unit}"] for axis in "xy" for unit in KM_PER_UNIT}
PAIR_ROLES = {"zone_a": ["zone_a", "from", "a"], "zone_b": ["zone_b", "to", "b"]}

log = logging.getLogger("rl_platform")


def read_zone_map(path: Path, adjacency: Path | None, names: Mapping[str, str]) -> ZoneMap:
    """`names` gives the columns of some roles. An `adjacency` table lists the adjacent pairs."""
    roles = {**with_names(ZONE_ROLES, names), **POSITION_ROLES}
    is_shapefile = path.suffix.lower() in (".zip", ".shp")
    zones, centroids, adjacent = (_read_shapefile if is_shapefile else _read_table)(path, roles)
    ids = tuple(zones)
    if adjacency is not None:
        adjacent = _read_pairs(adjacency, ids)
    elif adjacent is None:
        log.info(f"{path}: no --adjacency given; zones are adjacent if no other lies between them")
        adjacent = _gabriel_graph(centroids)
    np.fill_diagonal(adjacent, False)
    labels, boroughs = zip(*zones.values(), strict=True)
    return ZoneMap(path.name, ids, labels, boroughs, centroids.round(4), adjacent)


# Each zone's name and borough by id, the centroids in km, and the adjacency if the file shows it.
_Zones = tuple[dict[int, tuple[str, str]], np.ndarray, np.ndarray | None]


def _read_shapefile(path: Path, roles: Roles) -> _Zones:
    try:
        parts = _shapefile_parts(path)
        reader = shapefile.Reader(
            shp=BytesIO(parts[".shp"]),
            dbf=BytesIO(parts[".dbf"]),
            encoding="utf-8" if b"utf" in parts.get(".cpg", b"utf").lower() else "cp1252",
            encodingErrors="replace",
        )
        fields = [field[0] for field in reader.fields[1:]]
        records = [list(record) for record in reader.iterRecords()]
        shapes = [shapely.geometry.shape(shape) for shape in reader.iterShapes()]
        crs = pyproj.CRS.from_wkt(parts[".prj"].decode(errors="replace"))
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (
        *(OSError, EOFError, ValueError, KeyError, struct.error, zlib.error, zipfile.BadZipFile),
        *(shapefile.ShapefileException, shapefile.GeoJSON_Error, pyproj.exceptions.CRSError),
    ) as error:
        raise InputError(f"{path}: the shapefile is cut off or damaged ({error!s:.200})") from None
    if not 0 < len(shapes) == len(records) <= MAX_CITY_ZONES:
        raise InputError(
            f"{path}: has {len(shapes):,} shapes and {len(records):,} records; "
            f"expected as many of each, from 1 to {MAX_CITY_ZONES:,}"
        )
    if (shapely.get_dimensions(shapes) != 2).any():
        raise InputError(f"{path}: expected polygons; give points as a CSV table of centroids")
    table = Table(path, fields, roles)
    table.require(roles, "zone_id", hint=COLUMN_HINT)
    columns = {role: [row[at] for row in records] for role, at in table.columns.items()}
    ids = _shape_ids(table, columns["zone_id"], records)
    zones = _labelled(ids, columns)
    outlines = shapely.make_valid(shapely.transform(shapes, lambda points: _to_km(points, crs)))
    merged = [shapely.union_all(outlines[np.equal(ids, zone)]) for zone in zones]
    adjacent = np.zeros((len(zones), len(zones)), dtype=bool)
    adjacent[tuple(shapely.STRtree(merged).query(merged, "dwithin", TOUCHING_KM))] = True
    return zones, shapely.get_coordinates(shapely.centroid(merged)), adjacent


def _shapefile_parts(path: Path) -> dict[str, bytes]:
    """The content of the .shp file and its companions, by suffix."""
    suffixes = (".shp", ".dbf", ".prj", ".cpg")
    if path.suffix.lower() == ".shp":
        beside = [file for file in path.parent.iterdir() if file.stem == path.stem]
        files = {file.suffix.lower(): file for file in beside if file.suffix.lower() in suffixes}
        _check_parts(path, {suffix: file.stat().st_size for suffix, file in files.items()})
        return {suffix: file.read_bytes() for suffix, file in files.items()}
    with zipfile.ZipFile(path) as archive:
        members = {
            Path(member.filename.lower()): member
            for member in archive.infolist()
            if not Path(member.filename).name.startswith(".")
        }
        layers = [name for name in members if name.suffix == ".shp"]
        if len(layers) != 1:
            raise InputError(f"{path}: holds {len(layers)} .shp files; expected one")
        wanted = {suffix: layers[0].with_suffix(suffix) for suffix in suffixes}
        found = {suffix: members[name] for suffix, name in wanted.items() if name in members}
        _check_parts(path, {suffix: member.file_size for suffix, member in found.items()})
        return {suffix: archive.read(member) for suffix, member in found.items()}


def _check_parts(path: Path, sizes: Mapping[str, int]) -> None:
    for suffix in (".shp", ".dbf", ".prj"):
        if suffix not in sizes:
            raise InputError(f"{path}: the shapefile's {suffix} file is missing")
    if sum(sizes.values()) > MAX_SHAPEFILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_SHAPEFILE_BYTES >> 20} MB")


def _shape_ids(table: Table, written: list[Any], records: list[list[Any]]) -> list[int]:
    ids = []
    for value in written:
        text = str(value).strip().removesuffix(".0")
        if not (text.isdecimal() and len(text) < 16):
            raise InputError(f"{table.label('zone_id')}: '{value}' is not a zone id")
        ids.append(int(text))
    # The TLC's older file repeats LocationID 56 and 103, where OBJECTID has the right ids.
    if len(set(ids)) < len(ids) and (found := find_columns(table.header, {"id": ["OBJECTID"]})):
        others = [record[found["id"]] for record in records]
        repeats = [zone in ids[:position] for position, zone in enumerate(ids)]
        if all((a != b) == repeat for a, b, repeat in zip(ids, others, repeats, strict=True)):
            log.info(f"{table.label('zone_id')} repeats some ids; OBJECTID tells them apart")
            return [int(zone) for zone in others]
    return ids


def _labelled(ids: list[int], columns: Mapping[str, Any]) -> dict[int, tuple[str, str]]:
    names, boroughs = columns.get("zone_name", ids), columns.get("borough", [""] * len(ids))
    return {
        zone: (_one_line(name or zone), _one_line(borough or ""))
        for zone, name, borough in zip(ids, names, boroughs, strict=True)
    }


def _one_line(text: object) -> str:
    """Without colour codes and control characters, and with single plain spaces."""
    return re.sub(r"(\x1b\[[\d;]*m|[\s\x00-\x1f\x7f])+", " ", str(text)).strip()


def _to_km(points: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """Points of a map's own coordinates in true kilometres, east and north."""
    # Mercator's metres are true only at the equator.
    method = crs.coordinate_operation.method_name if crs.coordinate_operation else ""
    stretched = "Mercator" in method and not ("Transverse" in method or "Oblique" in method)
    if crs.is_projected and not stretched:
        return points * crs.axis_info[0].unit_conversion_factor / 1000
    degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(
        *points.T
    )
    longitude, latitude = np.median(degrees, axis=1)
    local = pyproj.Proj(proj="aeqd", lon_0=longitude, lat_0=latitude, ellps="WGS84", units="km")
    return np.column_stack(local(*degrees))


def _read_table(path: Path, roles: Roles) -> _Zones:
    table = open_table(path, roles)
    table.require(roles, "zone_id", hint=COLUMN_HINT)
    if table.encoding == GUESSED:
        log.warning(f"{path}: {GUESS_NOTE}")
    rows = _filled_rows(table, 2 * MAX_CITY_ZONES)
    ids = _ids(table, rows, "zone_id")
    if len(ids) > MAX_CITY_ZONES:
        raise InputError(f"{path}: more than the limit of {MAX_CITY_ZONES:,} zones")
    if len(set(ids)) < len(ids):
        repeated = next(zone for zone in ids if ids.count(zone) > 1)
        raise InputError(f"{table.label('zone_id')}: zone {repeated} is listed twice")
    labels = {}
    for role in {"zone_name", "borough"} & set(rows):
        texts, index = distinct(rows[role])
        labels[role] = [texts[position] for position in index]

    def points(limits: Mapping[str, float]) -> np.ndarray:
        values = np.column_stack([numbers(rows[role], table, role) for role in limits])
        for row, axis in np.argwhere(~(np.abs(values) <= list(limits.values()))):
            label = table.label(list(limits)[axis])
            raise InputError(f"{label}: missing or out of range for zone {ids[row]}")
        return values.astype(float)

    for unit, km in KM_PER_UNIT.items():
        if f"x_{unit}" in rows and f"y_{unit}" in rows:
            centroids = points({f"x_{unit}": 1e6 / km, f"y_{unit}": 1e6 / km}) * km
            return _labelled(ids, labels), centroids, None
    hint = "; a zone table needs lon and lat, or x_km and y_km (or _m, or _ft)"
    table.require(roles, "lon", "lat", hint=hint)
    centroids = _to_km(points({"lon": 180, "lat": 90}), pyproj.CRS.from_epsg(4326))
    return _labelled(ids, labels), centroids, None


def _filled_rows(table: Table, max_rows: int) -> Batch:
    rows = table.read(max_rows)
    filled = ~blank_rows(*rows.values())
    if not filled.any():
        raise InputError(f"{table.path}: has a header and no rows")
    return {role: column.filter(filled) for role, column in rows.items()}


def _ids(table: Table, rows: Batch, role: str) -> list[int]:
    ids = whole_numbers(numbers(rows[role], table, role), table, role)
    if (ids < 0).any():
        raise InputError(f"{table.label(role)}: a zone id is blank or negative")
    return ids.tolist()


def _read_pairs(path: Path, ids: tuple[int, ...]) -> np.ndarray:
    table = open_table(path, PAIR_ROLES)
    table.require(PAIR_ROLES, *PAIR_ROLES)
    rows = _filled_rows(table, 200 * MAX_CITY_ZONES)
    position = {zone: index for index, zone in enumerate(ids)}
    adjacent = np.zeros((len(ids), len(ids)), dtype=bool)
    for pair in zip(*(_ids(table, rows, role) for role in PAIR_ROLES), strict=True):
        for zone in set(pair) - position.keys():
            raise InputError(f"{path}: zone {zone} is not in the zone map")
        adjacent[position[pair[0]], position[pair[1]]] = True
    return adjacent | adjacent.T


def _gabriel_graph(points: np.ndarray) -> np.ndarray:
    """Pairs with no third point inside the circle that they span. The graph is connected."""
    shell = shapely.delaunay_triangles(shapely.multipoints(points), only_edges=True)
    ends = shapely.get_coordinates(shell).reshape(-1, 2, 2)
    adjacent = (points[:, None] == points).all(axis=-1)
    for a, b in ends:
        if (((points - a) * (points - b)).sum(axis=1) >= -1e-12).all():
            adjacent[np.ix_((points == a).all(axis=1), (points == b).all(axis=1))] = True
    return adjacent | adjacent.T
