"""Zone maps as GIS programs and cities' data portals write them."""

import json

import numpy as np
import pytest
import shapely

from envs.errors import InputError
from envs.taxi.calibration.geography.map_files import read_zone_map

CHICAGO, SIDE = (-87.66, 41.86), 0.02


def squares(corner=CHICAGO):
    """Zones 1 and 2, and 3 and 4 north of them."""
    corners = corner + SIDE * np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
    return shapely.box(*corners.T, *(corners + SIDE).T, ccw=False)


def write_geojson(path, shapes, feature_ids=None, **fields):
    fields = fields or {"zone_id": range(1, len(shapes) + 1)}
    features = [
        {
            "geometry": shape and shapely.geometry.mapping(shape),
            "properties": {name: values[row] for name, values in fields.items()},
            "id": feature_ids and feature_ids[row],
        }
        for row, shape in enumerate(shapes)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def read(path, **names):
    return read_zone_map(path, None, names)


@pytest.mark.parametrize("city", [CHICAGO, (-74.0, 40.7), (77.2, 28.6), (151.2, -33.9)])
def test_latitude_first_is_refused(tmp_path, city):
    swapped = shapely.transform(squares(city), np.fliplr)
    table = tmp_path / "z.csv"
    table.write_text("id,lat,lon\n1,{},{}\n".format(*city))
    for path in (write_geojson(tmp_path / "z.geojson", swapped), table):
        with pytest.raises(InputError, match="latitude and longitude seem swapped"):
            read(path)


@pytest.mark.parametrize("city", [(-68.3, -54.8), (23.7, 70.7)], ids=["Ushuaia", "Hammerfest"])
def test_the_farthest_cities_are_read_and_their_place_is_said(tmp_path, caplog, city):
    with caplog.at_level("INFO", "rl_platform"):
        read(write_geojson(tmp_path / "z.geojson", squares(city)))
    assert f"longitude {city[0] + SIDE:.2f}, latitude {city[1] + SIDE:.2f}" in caplog.text


@pytest.mark.parametrize("feature_ids", [None, ["0", "1", "2", "3"]])
@pytest.mark.parametrize("areas", [[3, 4, 1, 2], ["3", "4", "1", "1"], [2.0, 3.0, 5.0, 9.0]])
def test_row_numbers_do_not_stand_in_for_a_field_of_ids(tmp_path, areas, feature_ids):
    fields = {"objectid": [1, 2, 3, 4], "area_numbe": areas}
    path = write_geojson(tmp_path / "z.geojson", squares(), feature_ids, **fields)
    with pytest.raises(InputError, match="--column zone_id=NAME among objectid, area_numbe"):
        read(path)
    assert read(path, zone_id="area_numbe").ids == tuple(dict.fromkeys(map(int, areas)))


def test_fields_that_cannot_be_mistaken_for_row_numbers_leave_the_zones_numbered(tmp_path):
    fields = {"objectid": [1, 2, 3, 4], "people": [900, 400, 700, 800], "side": [2, 1, 2, 1]}
    zones = read(write_geojson(tmp_path / "z.geojson", squares(), **fields))
    assert (zones.ids, zones.numbered) == ((1, 2, 3, 4), True)
