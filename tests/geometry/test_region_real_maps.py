"""Public maps, against geometry that is read here without the package's readers."""

import json

import pytest
import shapely
from region_measures import area_of, assert_covers, diagonal

from benchmarks.studies.maps import load


def shrinks(shape):
    return [1e-3, 0.05, 0.3, 1.0, 0.01 * diagonal(shape)]


@pytest.mark.parametrize(
    ("name", "geodesic_area"),
    [
        ("field_parcel_z.geojson", 35_955),
        ("nl_field_188.wkt", 8_065),
        ("ubc_building_yu_holes.geojson", 2_359),
        ("ubc_stadium_multipolygon.geojson", 69_495),
        ("ubc_campus_boundary.geojson", 4_020_369),
    ],
)
def test_outlines(shared_data, name, geodesic_area):
    region, truth = load(shared_data / "regions" / name)
    assert truth.area == pytest.approx(geodesic_area, abs=1)
    assert_covers(region, truth, shrinks(truth))
    assert max(map(len, region.cells)) <= 12


def test_geofence(shared_data):
    path = shared_data / "regions" / "px4_geofence_avoid.plan"
    (region, truth), fence = load(path), json.loads(path.read_text())["geoFence"]
    circle = fence["circles"][0]["circle"]
    centre = shapely.Point(region.frame.to_local(*circle["center"][::-1]))
    assert area_of(region).distance(centre) >= circle["radius"]
    assert_covers(region, truth, shrinks(truth))


def test_occupancy_map(shared_data):
    region, truth = load(shared_data / "regions" / "tb3_sandbox.yaml")
    assert_covers(region, truth, [0.001, 0.02, 0.051, 0.1, 0.14], area=0.97)
