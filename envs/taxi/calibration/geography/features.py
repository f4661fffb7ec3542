"""The features of a map, from a shapefile or from GeoJSON."""

import logging
import re
import struct
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import pyproj
import shapefile
import shapely

from envs.errors import InputError
from envs.files.documents import read_document
from envs.files.encodings import GUESS_NOTE, GUESSED
from envs.files.tables import Table, find_columns
from envs.taxi.calibration.geography.zone_map import MAX_CITY_ZONES

MAX_SHAPEFILE_BYTES = 256 * 2**20
DEGREES = "EPSG:4326"
#: A field of ids has this share of distinct values or more: a zone in pieces repeats its id.
DISTINCT_SHARE = 0.75

log = logging.getLogger("rl_platform")


@dataclass(frozen=True)
class Features:
    """Shapes in the coordinates `crs`, and for each a record of the values of `fields`."""

    fields: list[str]
    records: list[list[Any]]
    shapes: list[Any]
    crs: pyproj.CRS


def read_geojson(path: Path) -> Features:
    document = read_document(path, keep_case=("properties",))
    features = document.get("features", [document]) if isinstance(document, dict) else None
    if not isinstance(features, list) or not all(isinstance(item, dict) for item in features):
        raise InputError(f"{path}: expected GeoJSON, a FeatureCollection of zones")
    _check_count(path, len(features), len(features))
    shapes = [_geometry(path, number, item) for number, item in enumerate(features, 1)]
    rows = [item.get("properties") or {} for item in features]
    if not all(isinstance(row, dict) for row in rows):
        raise InputError(f"{path}: properties: expected keys and values in every feature")
    if not any(name.lower() == "id" for row in rows for name in row):
        own = [item.get("id") for item in features]
        if all(str(zone).isdecimal() for zone in own):
            rows = [{**row, "feature_id": zone} for row, zone in zip(rows, own, strict=True)]
    fields = list(dict.fromkeys(name for row in rows for name in row))
    try:
        named = document.get("crs")
        crs = pyproj.CRS(named["properties"]["name"] if named else DEGREES)
    except (KeyError, TypeError, pyproj.exceptions.CRSError):
        raise InputError(f"{path}: crs: expected a name such as EPSG:2263") from None
    return Features(fields, [[row.get(name) for name in fields] for row in rows], shapes, crs)


def _geometry(path: Path, number: int, feature: Mapping[str, Any]) -> Any:
    if not feature.get("geometry"):
        raise InputError(f"{path}: feature {number} has no geometry; expected GeoJSON of zones")
    try:
        return shapely.force_2d(shapely.geometry.shape(feature["geometry"]))
    except (
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(f"{path}: feature {number} is no valid shape ({error!s:.200})") from None


def _check_count(path: Path, shapes: int, records: int) -> None:
    if not 0 < shapes == records <= MAX_CITY_ZONES:
        raise InputError(
            f"{path}: has {shapes:,} shapes and {records:,} records; "
            f"expected as many of each, from 1 to {MAX_CITY_ZONES:,}"
        )


def read_shapefile(path: Path) -> Features:
    try:
        parts = _shapefile_parts(path)
        reader = shapefile.Reader(
            shp=BytesIO(parts[".shp"]),
            dbf=BytesIO(parts[".dbf"]),
            encoding=_dbf_encoding(path, parts),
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
    _check_count(path, len(shapes), len(records))
    return Features(fields, records, shapes, crs)


def _dbf_encoding(path: Path, parts: Mapping[str, bytes]) -> str:
    """The code page that the .cpg file names, as in `UTF-8`, `65001`, `ANSI 1250` or `88592`."""
    name = parts.get(".cpg", b"").decode("ascii", errors="ignore").strip().lower()
    name = re.sub(r"^(?:ansi|oem|windows)?[ -]?(\d{3,4}|65001)$", r"cp\1", name)
    name = re.sub(r"^(?:iso)?[ -]?(?:8859-?|2859)(\d+)$", r"iso8859-\1", name)
    with suppress(LookupError, ValueError):
        if b"id".decode(name) == "id":
            return name
    (header_bytes,) = struct.unpack_from("<H", parts[".dbf"], 8)
    text = parts[".dbf"][header_bytes:].decode(errors="replace")
    # A field's width may cut a character of UTF-8 in two, so a few bad bytes prove nothing.
    if 2 * text.count("\N{REPLACEMENT CHARACTER}") <= len(re.findall(r"[^\0-\x7f]", text)):
        return "utf-8"
    log.warning(f"{path}: no .cpg file names a known encoding; {GUESS_NOTE}")
    return GUESSED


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


def feature_ids(table: Table, records: list[list[Any]], named: bool) -> tuple[list[int], bool]:
    """Each record's zone id, and whether we numbered them. named: the user chose the field."""
    at = table.columns.get("zone_id")
    written = [None if at is None else record[at] for record in records]
    ids = [zone for zone in map(_whole_number, written) if zone is not None]
    if len(ids) < len(records):
        # A field named "zone" may hold names.
        if named or at not in (None, table.columns.get("zone_name")):
            wrong = next(value for value in written if _whole_number(value) is None)
            raise InputError(f"{table.label('zone_id')}: '{wrong}' is not a zone id")
        ids = [*range(1, len(records) + 1)]
        _check_row_numbers(table, records, ids)
        log.info(f"{table.path}: no zone_id field, so its zones are numbered from 1, in order")
        return ids, True
    # GeoPandas and GDAL write row numbers as the features' own ids.
    if not named and table.header[table.columns["zone_id"]] == "feature_id" and ids == sorted(ids):
        _check_row_numbers(table, records, ids)
    return _without_repeats(table, records, ids), False


def _whole_number(value: object) -> int | None:
    text = str(value).strip().removesuffix(".0")
    return int(text) if text.isdecimal() and len(text) < 16 else None


def _check_row_numbers(table: Table, records: list[list[Any]], ids: list[int]) -> None:
    """Refuse them as zone ids if a field that looks like ids gives one to another zone."""
    taken = set(ids)
    for name, values in zip(table.header, zip(*records, strict=True), strict=True):
        own = [_whole_number(value) for value in values]
        clashes = any(a != b and a in taken for a, b in zip(own, ids, strict=True))
        if clashes and len(set(own) - {None}) >= DISTINCT_SHARE * len(ids):
            raise InputError(
                f"{table.path}: no zone_id field, and {name} numbers the zones differently from "
                "their order; choose with --column zone_id=NAME among "
                f"{', '.join(table.header):.400}"
            )


def _without_repeats(table: Table, records: list[list[Any]], ids: list[int]) -> list[int]:
    # The TLC's older file repeats LocationID 56 and 103, where OBJECTID has the right ids.
    if len(set(ids)) < len(ids) and (found := find_columns(table.header, {"id": ["OBJECTID"]})):
        others = [record[found["id"]] for record in records]
        repeats = [zone in ids[:position] for position, zone in enumerate(ids)]
        if all((a != b) == repeat for a, b, repeat in zip(ids, others, repeats, strict=True)):
            log.info(f"{table.label('zone_id')} repeats some ids; OBJECTID tells them apart")
            return [int(zone) for zone in others]
    return ids
