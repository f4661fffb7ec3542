from dataclasses import replace

import numpy as np
import pytest
import shapely

from envs.scenarios.scenario import SCENARIO_FORMAT, load_scenario
from envs.taxi.calibration.geography.zone_map import ZoneMap
from rl_platform.reports.charts import chart_style
from rl_platform.reports.comparisons import find_comparisons
from rl_platform.taxi.flow_maps import WATER, outlines_around, tlc_outlines, zone_maps
from tests.support.tiny_sweeps import sweep
from tuning.sweeps.results.records import read_records


def test_the_outlines_have_the_centroids_and_neighbours_of_the_full_shapes():
    tlc, outlines = ZoneMap.tlc(), tlc_outlines()
    shapes = np.array([shapely.MultiPolygon(map(shapely.Polygon, outlines[z])) for z in tlc.ids])
    centroids = shapely.get_coordinates(shapely.centroid(shapes))
    assert np.abs(centroids - tlc.centroids_km).max() < 0.05
    first, second = np.nonzero(tlc.adjacency)
    # A few zones touch only at islands that are too small to draw.
    assert np.mean(shapely.distance(shapes[first], shapes[second]) < 0.035) > 0.99


def test_another_city_does_not_get_new_yorks_shapes_for_having_its_ids():
    city = load_scenario("nyc-15").model.city
    assert set(city.zones) <= set(outlines_around(city))
    assert not outlines_around(replace(city, centroids_km=city.centroids_km + 1))


@pytest.mark.parametrize("changes", [{}, {"zones": [1, 2, 3, 999]}, {"centroids_km": None}])
def test_every_city_gets_a_map(tmp_path, changes):
    town = load_scenario("nyc-midtown", {"horizon": 5}).to_json()
    SCENARIO_FORMAT.write(tmp_path / "town.json", town | {"city": town["city"] | changes})
    definition = {"scenario": "town.json", "methods": "random", "evaluation": {"episodes": 2}}
    folder = sweep(tmp_path, definition)
    (comparison,) = find_comparisons(folder, read_records(folder, folder.statuses())[0])
    with chart_style():
        drawn = zone_maps(comparison, comparison.scenario.model.city)[-1].svg.decode()
    assert "trips a day" in drawn
    assert (WATER in drawn, "Midtown" in drawn.replace("nyc-midtown", "")) == (not changes,) * 2
