"""The shapes of New York's taxi zones, for any scenario that is made of them.

The file holds the outer rings of the polygons in the TLC's shapefile of February 2026, in whole
metres of EPSG:2263. Each is simplified to within 15 m, and islands under 5,000 m² are left out.
"""

import gzip
import json
from functools import cache
from pathlib import Path

import numpy as np

from envs.calibration.zones import ZoneMap
from envs.formats import Format
from envs.taxi.city import City

OUTLINES_FORMAT = Format("rl-platform/outlines", 1)
FILE = Path(__file__).with_name("tlc_outlines.json.gz")
#: The editions of the TLC's map agree on every centroid to within this.
SAME_PLACE_KM = 0.05

#: Each zone's rings by its id. A ring is [points, 2], in km east and north.
Outlines = dict[int, list[np.ndarray]]


def outlines_around(city: City) -> Outlines:
    """Of all New York if the city's zones are the TLC's, by id and by place. Else none."""
    tlc = ZoneMap.tlc()
    if city.centroids_km is None or not set(city.zones) <= set(tlc.ids):
        return {}
    apart = np.abs(city.centroids_km - tlc.centroids_km[tlc.positions(city.zones)])
    return tlc_outlines() if apart.max() <= SAME_PLACE_KM else {}


@cache
def tlc_outlines() -> Outlines:
    body = OUTLINES_FORMAT.body(json.loads(gzip.decompress(FILE.read_bytes())), FILE)
    return {int(z): [np.array(ring) / 1000 for ring in rings] for z, rings in body["zones"].items()}
