import json

import numpy as np
import pyproj
import pytest
import shapely
from PIL import Image
from region_measures import area_of

from cbfjax._geometry import Frame, Region

GEOD = pyproj.Geod(ellps="WGS84")
ELL = [(0, 0), (4.5, 0), (4.5, 4), (3, 4), (3, 1), (0, 1)]
ROWS = "\n".join(f"{x},{y}" for x, y in ELL)
WKT = "POLYGON ((" + ", ".join(f"{x} {y}" for x, y in ELL) + "))"
MAP = "image: map.png\nresolution: 0.5\norigin: [1, 2, 0]\nnegate: 0\n"
MAP += "occupied_thresh: 0.65\nfree_thresh: 0.196\n"


@pytest.fixture
def load(tmp_path):
    def write_and_load(name, content, encoding="utf-8", **options):
        text = content if isinstance(content, str) else json.dumps(content)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return Region.load(tmp_path / name, **options)

    return write_and_load


def square(lon, lat, side=0.001):
    return [[lon, lat], [lon + side, lat], [lon + side, lat + side], [lon, lat + side]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": rings}


def geodesic_area(ring):
    return abs(GEOD.polygon_area_perimeter(*np.transpose(ring))[0])


def plan(*fences, circles=()):
    polygons = [{"inclusion": keep, "polygon": [p[::-1] for p in ring]} for keep, ring in fences]
    return {"fileType": "Plan", "geoFence": {"polygons": polygons, "circles": circles}}


@pytest.mark.parametrize(
    ("name", "content", "encoding"),
    [
        ("a.csv", ROWS, "utf-8"),
        ("a.CSV", "x,y\r\n" + ROWS + "\n0,0\n,\n", "utf-8-sig"),
        ("a.csv", "Plan é\n\nX;Y\n" + ROWS.replace(",", ";").replace(".", ","), "cp1252"),
        ("a.txt", ROWS.replace(",", "\t"), "utf-16"),
        ("a.txt", "# survey\n" + ROWS.replace(",", "  "), "utf-8"),
        ("a.csv", "id,y,x,z\n" + "\n".join(f'7,"{y}", {x},9' for x, y in ELL), "utf-8"),
        ("a.wkt", WKT, "utf-8-sig"),
        (
            "a.wkt",
            "POLYGON ((0 0, 4.5 0, 4.5 1, 0 1))\nPOLYGON ((3 0, 4.5 0, 4.5 4, 3 4))",
            "utf-8",
        ),
        ("a.geojson", polygon([[x, y, 3] for x, y in ELL[::-1]]), "utf-16"),
    ],
)
def test_every_way_to_write_the_ell(load, name, content, encoding):
    region = load(name, content, encoding, units="metres")
    assert region.frame is None
    assert area_of(region).symmetric_difference(shapely.Polygon(ELL)).area < 1e-12


def test_units_are_asked_for_only_when_they_are_in_doubt(load):
    for name, content in [("a.wkt", WKT), ("a.csv", ROWS)]:
        with pytest.raises(ValueError, match=r'units="degrees".*units="metres"'):
            load(name, content)
    assert load("a.csv", "x (m),y (m)\n" + ROWS).frame is None
    assert load("a.csv", "0,0\n500,0\n0,500").frame is None


def test_rings_inside_rings_are_holes(load):
    outer, inner = square(0, 0, 4), square(1, 1, 2)
    labelled = [f"{k},{x},{y}" for k, ring in enumerate([inner, outer]) for x, y in ring]
    closed = [f"{x},{y}" for ring in (outer, inner) for x, y in [*ring, ring[0]]]
    for lines in (["ring,x,y", *labelled], closed):
        assert area_of(load("a.csv", "\n".join(lines), units="metres")).area == pytest.approx(12)


def test_degrees_become_true_metres_in_every_format(load):
    ring = square(8.5, 47.4)
    utm = np.transpose(pyproj.Proj("EPSG:32632")(*np.transpose(ring))).tolist()
    named = {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}}
    for name, content in [
        ("a.geojson", polygon(ring)),
        ("a.geojson", polygon(utm) | named),
        ("a.wkt", "SRID=4326;" + shapely.Polygon(ring).wkt),
        ("a.csv", "Latitude,Longitude\n" + "\n".join(f"{y},{x}" for x, y in ring)),
        ("a.plan", plan((True, ring))),
    ]:
        region = load(name, content)
        assert region.frame == pytest.approx((8.5005, 47.4005))
        assert area_of(region).area == pytest.approx(geodesic_area(ring), rel=1e-4)


def test_a_frame_converts_both_ways_and_survives_json():
    frame = Frame(*json.loads(json.dumps(Frame(8.5, 47.4))))
    lon, lat, _ = GEOD.fwd(8.5, 47.4, 90, 1000)
    np.testing.assert_allclose(frame.to_local(lon, lat), [1000, 0], atol=1e-6)
    np.testing.assert_allclose(frame.to_lonlat([[1000, 0, 30]]), [[lon, lat]], atol=1e-10)


def test_frames_are_kept_and_never_mixed(load):
    fence = load("a.geojson", polygon(square(8.5, 47.4)))
    zone = polygon(square(8.5005, 47.4005))
    with pytest.raises(ValueError, match=r"frame=first\.frame"):
        fence - load("b.geojson", zone)
    rest = fence - load("b.geojson", zone, frame=fence.frame)
    assert area_of(rest).area == pytest.approx(0.75 * area_of(fence).area, rel=1e-3)
    box = Region.box([-20, -20], [20, 20])
    derived = [rest.shrink(1), rest.extrude(0, 1), box | rest, box & rest, box - rest]
    assert {region.frame for region in derived} == {fence.frame}


def test_long_edges_stay_inside_as_drawn_in_degrees(load):
    ring = square(10, 70, 0.3)
    region = load("a.geojson", polygon(ring))
    boundary = shapely.get_coordinates(shapely.segmentize(area_of(region), 50))
    assert shapely.contains_xy(shapely.Polygon(ring), region.frame.to_lonlat(boundary)).all()


def test_a_fence_across_the_antimeridian(load):
    ring = [[179.999, -17], [-179.999, -17], [-179.999, -16.999], [179.999, -16.999]]
    for region in (load("a.geojson", polygon(ring)), load("a.plan", plan((True, ring)))):
        assert area_of(region).area == pytest.approx(geodesic_area(ring), rel=1e-4)


def test_inclusion_fences_intersect(load):
    region = load("a.plan", plan((True, square(8, 47)), (True, square(8.0005, 47.0005))))
    assert area_of(region).area == pytest.approx(geodesic_area(square(8, 47)) / 4, rel=1e-3)


def test_circles_err_to_the_safe_side(load):
    circles = [
        {"inclusion": keep, "circle": {"center": [47, 8], "radius": radius}}
        for keep, radius in [(False, 20), (True, 100)]
    ]
    held = area_of(load("a.plan", plan(circles=circles), frame=(8, 47)))
    assert held.distance(shapely.Point(0, 0)) >= 20
    assert np.hypot(*shapely.get_coordinates(held).T).max() <= 100
    assert held.area > 0.995 * np.pi * (100**2 - 20**2)


@pytest.mark.parametrize(
    ("old", "new", "bounds"),
    [
        ("", "", [[1, 2.5], [2, 3]]),
        ("negate: 0", "negate: 1", [[1, 2], [2.5, 2.5]]),
        ("negate: 0", "negate: 0\nmode: raw", [[1, 2], [2.5, 2.5]]),
        ("0.196", "0.25", [[1, 2.5], [2.5, 3]]),
        ("2, 0]", f"2, {np.pi / 2}]", [[0, 2], [0.5, 3]]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*unexplored")
def test_occupancy_maps_follow_their_settings(load, tmp_path, old, new, bounds):
    Image.fromarray(np.uint8([[254, 254, 205], [0, 0, 0]])).save(tmp_path / "map.png")
    np.testing.assert_allclose(load("map.yaml", MAP.replace(old, new)).bounds, bounds, atol=1e-9)


def test_transparent_pixels_are_not_free(load, tmp_path):
    Image.fromarray(np.uint8([[[255] * 4, [255, 255, 255, 0]]])).save(tmp_path / "map.png")
    np.testing.assert_allclose(load("map.yaml", MAP).bounds, [[1, 2], [1.5, 2.5]])


def test_a_map_of_specks_is_refused(load, tmp_path):
    Image.fromarray(np.tile(np.uint8([[254, 0], [0, 0]]), (50, 50))).save(tmp_path / "map.png")
    with pytest.raises(ValueError, match="2,500 parts and holes"):
        load("map.yaml", MAP)


def test_missing_files_are_named(load, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere\.csv"):
        Region.load(tmp_path / "nowhere.csv")
    with pytest.raises(FileNotFoundError, match=r"map\.png"):
        load("map.yaml", MAP)


NESTED = {"type": "MultiPolygon", "coordinates": [[square(0, 0, 0.3)], [square(0.1, 0.1)]]}
BAD_FILES = {
    "must end in": ("a.pgm", "P5", None),
    "file is empty": ("a.csv", " \n", None),
    "units must be": ("a.csv", ROWS, "feet"),
    "line 3, column 2": ("a.csv", "x,y\n0,0\n1,?\n0,1", "metres"),
    "holds '#N/A'": ("a.csv", "x,y\n#N/A,0\n" + ROWS, "metres"),
    "is a summary": ("a.csv", "name,x,y\na,0,0\nb,1,0\nc,1,1\nTotal,2,1", "metres"),
    "more fields than the header": ("a.csv", "x,y\n0,0\n1,5,0\n0,1", "metres"),
    "thousands separator": ("a.csv", "x;y\n0;0\n1.200;0\n0;900", "metres"),
    "other units": ("a.csv", "x (ft),y (ft)\n" + ROWS, None),
    "name two columns": ("a.csv", "a,b\n" + ROWS, "metres"),
    "which columns": ("a.csv", "1,0,0\n2,5,0\n3,0,5", "metres"),
    "could be the latitude": ("a.csv", ROWS, "degrees"),
    "says that it holds degrees": ("a.csv", "lon,lat\n" + ROWS, "metres"),
    "limit is 100,000": ("a.csv", "1,2\n" * 100_002, "metres"),
    "not valid WKT": ("a.wkt", "POLYGON ((0 0, 1", "metres"),
    r"itself at \(1, 1\)": ("a.wkt", "POLYGON ((0 0, 2 2, 2 0, 0 2, 0 0))", "metres"),
    "no polygon": ("a.wkt", "LINESTRING (0 0, 1 1)", "metres"),
    "is unknown": ("a.wkt", "SRID=999999;" + WKT, None),
    "not valid JSON": ("a.geojson", "{", None),
    "lists of rings": ("a.geojson", {"type": "Polygon", "coordinates": [1, 2]}, None),
    "cannot be longitude": ("a.geojson", polygon(square(49, -123)), None),
    "limit is 500 km": ("a.geojson", polygon(square(0, 0, 30)), None),
    "lies inside polygon 0": ("a.geojson", NESTED, None),
    "no inclusion fence": ("a.plan", plan((False, square(8, 47))), None),
    "do not overlap": ("a.plan", plan((True, square(8, 47)), (True, square(8.1, 47))), None),
    "'inclusion' must be a bool": ("a.plan", plan(("false", square(8, 47))), None),
    "'resolution' must be": ("a.yaml", MAP.replace("0.5", "0,5"), None),
    "'origin' must be": ("a.yaml", MAP.replace("[1, 2, 0]", "[1,5, 2, 0]"), None),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_bad_files_are_named(load, message):
    name, content, units = BAD_FILES[message]
    with pytest.raises(ValueError, match=message):
        load(name, content, units=units)
