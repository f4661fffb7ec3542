"""The outlines of New York's taxi zones, for any scenario that is made of them."""

from functools import cache

import numpy as np
import pyproj
import shapely

from envs.taxi.calibration.geography.footprints import tlc_footprints
from envs.taxi.calibration.geography.zone_map import ZoneMap
from envs.taxi.city import City

#: That of the TLC's shapefile, and so of the zones' centroids.
PROJECTION = "EPSG:2263"
KM_PER_FOOT = 1.2 / 3937
TOLERANCE_KM = 0.015
SMALLEST_ISLAND_KM2 = 0.005

#: Each zone's rings by its id. A ring is [points, 2], in km east and north.
Outlines = dict[int, list[np.ndarray]]


def outlines_around(city: City) -> Outlines:
    """Of all New York if the city's zones are the TLC's. Else none."""
    return tlc_outlines() if ZoneMap.tlc().holds(city) else {}


@cache
def tlc_outlines() -> Outlines:
    ids, texts = zip(*tlc_footprints()["shapes"], strict=True)
    move = pyproj.Transformer.from_crs("EPSG:4326", PROJECTION, always_xy=True).transform
    shapes = shapely.transform(
        shapely.from_wkt(texts), lambda points: np.column_stack(move(*points.T)) * KM_PER_FOOT
    )
    return {
        zone: [
            shapely.get_coordinates(part.exterior)
            for part in shapely.get_parts(shape)
            if part.area >= SMALLEST_ISLAND_KM2
        ]
        for zone, shape in zip(ids, shapely.simplify(shapes, TOLERANCE_KM), strict=True)
    }
