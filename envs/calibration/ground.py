"""Where zones lie on the ground, and which zone a longitude and a latitude are in."""

import gzip
import json
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from envs.calibration.demand import OUTSIDE, UNKNOWN
from envs.formats import Format

SHAPES_FORMAT = Format("rl-platform/shapes", 1)
#: The polygons of the TLC's shapefile of February 2026, in degrees, simplified to within 0.5 m.
TLC_SHAPES = Path(__file__).with_name("tlc_shapes.json.gz")
#: Of a degree: about 10 cm.
DIGITS = 6
EARTH_KM = 6371.0

#: As a scenario stores it, with one key. `shapes`: rows of a zone's id and its polygons as WKT.
#: `centres`: rows of its id, longitude, latitude and reach in km. `built_in`: `tlc`.
Ground = dict[str, Any]
#: From longitudes and latitudes to positions among the chosen zones, `OUTSIDE` or `UNKNOWN`.
Locator = Callable[[np.ndarray, np.ndarray], np.ndarray]


def within_shapes(ids: Sequence[int], shapes: Sequence[Any]) -> Ground:
    texts = shapely.to_wkt(shapes, rounding_precision=DIGITS)
    return {"shapes": [[zone, text] for zone, text in zip(ids, texts, strict=True)]}


def around_centres(ids: Sequence[int], centres: np.ndarray, reach_km: np.ndarray) -> Ground:
    rows = np.column_stack([centres, reach_km]).round(DIGITS).tolist()
    return {"centres": [[zone, *row] for zone, row in zip(ids, rows, strict=True)]}


def cropped(ground: Ground, zones: Sequence[int]) -> Ground:
    """Without the shapes of other zones. Their centres stay, as those bound the chosen ones."""
    if "shapes" not in ground:
        return ground
    return {"shapes": [row for row in ground["shapes"] if row[0] in zones]}


@cache
def tlc_ground() -> Ground:
    return SHAPES_FORMAT.body(json.loads(gzip.decompress(TLC_SHAPES.read_bytes())), TLC_SHAPES)


def locator(ground: Ground, zones: Sequence[int]) -> Locator:
    if "centres" in ground:
        return partial(_locate, _Centres(ground["centres"], zones))
    texts = dict((tlc_ground() if "built_in" in ground else ground)["shapes"])
    return partial(_locate, _Shapes([texts[zone] for zone in zones]))


def _locate(find: Locator, longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray:
    # Meters write 0, 0 when they have no signal.
    known = (np.abs(longitudes) <= 180) & (np.abs(latitudes) <= 90)
    known &= (longitudes != 0) | (latitudes != 0)
    positions = np.full(len(known), UNKNOWN, dtype=np.int16)
    positions[known] = find(longitudes[known].astype(float), latitudes[known].astype(float))
    return positions


class _Shapes:
    """A point on a border, or where shapes overlap, is in the first of them."""

    def __init__(self, texts: Sequence[str]) -> None:
        self.shapes = shapely.from_wkt(texts)
        shapely.prepare(self.shapes)
        # A prepared shape builds its index on first use, which two threads must not do at once.
        self._lock = threading.Lock()

    def __call__(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        positions = np.full(len(east), OUTSIDE)
        for position, shape in enumerate(self.shapes):
            with self._lock:
                left, low, right, high = shape.bounds
                near = (east >= left) & (east <= right) & (north >= low) & (north <= high)
                rows = np.flatnonzero(near & (positions == OUTSIDE))
                positions[rows[shapely.intersects_xy(shape, east[rows], north[rows])]] = position
        return positions


class _Centres:
    """A point is in the zone of the nearest centre, if that reaches it."""

    def __init__(self, rows: Sequence[Sequence[float]], zones: Sequence[int]) -> None:
        ids, east, north, reach = zip(*rows, strict=True)
        position = {zone: index for index, zone in enumerate(zones)}
        self.positions = np.array([position.get(zone, OUTSIDE) for zone in ids])
        self.reach_km = np.array(reach, dtype=float)
        self.tree = KDTree(_in_space(np.array(east, dtype=float), np.array(north, dtype=float)))

    def __call__(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        km, nearest = self.tree.query(_in_space(east, north))
        return np.where(km <= self.reach_km[nearest], self.positions[nearest], OUTSIDE)


def _in_space(longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray:
    east, north = np.radians(longitudes), np.radians(latitudes)
    level = np.cos(north)
    return EARTH_KM * np.column_stack([level * np.cos(east), level * np.sin(east), np.sin(north)])
