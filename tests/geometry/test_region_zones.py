"""No keep-out is lost: every part of a file is used or named, in every reader."""

import json
import zipfile

import numpy as np
import pyproj
import pytest
import shapely
from PIL import Image
from region_measures import area_of

import cbfjax as cj
from cbfjax._geometry import Region, region_from_data, region_to_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GEOD = pyproj.Geod(ellps="WGS84")
UTM = pyproj.Transformer.from_crs(4326, 32617, always_xy=True)
LON, LAT = -80.2, 25.8
MAP = "image: map.png\nresolution: 0.5\norigin: [0, 0, 0]\nnegate: 0\n"
MAP += "occupied_thresh: 0.65\nfree_thresh: 0.196\n"


def square(east, north, side):
    """In thousandths of a degree from the test's origin."""
    steps = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    return (([east, north] + side * steps) / 1000 + [LON, LAT]).tolist()


FIELD, HOLE, MAST = square(0, 0, 10), square(2, 2, 2), square(7, 7, 0)[0]


def feature(kind, coordinates, extra=(), **properties):
    geometry = {"type": kind, "coordinates": coordinates, **dict(extra)}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def features(*members):
    return {"type": "FeatureCollection", "features": members}


def kml(*placemarks):
    marks = "".join(
        f"<Placemark><name>é{k}</name>{p}</Placemark>" for k, p in enumerate(placemarks)
    )
    return f'<?xml version="1.0" encoding="ISO-8859-1"?><kml><Folder><gx:x/>{marks}</Folder></kml>'


def coordinates(ring):
    return "<coordinates>" + "\n\t".join(f"{x}, {y},0" for x, y in ring) + "</coordinates>"


def kml_polygon(outer, *holes):
    sides = [("outer", outer), *(("inner", hole) for hole in holes)]
    rings = (
        f"<{s}BoundaryIs><LinearRing>{coordinates(r)}</LinearRing></{s}BoundaryIs>"
        for s, r in sides
    )
    return f"<Polygon>{''.join(rings)}</Polygon>"


def waypoints(*items):
    lines = [
        f"{k}\t0\t3\t{c}\t{p}\t0\t0\t0\t{y}\t{x}\t0\t1" for k, (c, p, (x, y)) in enumerate(items)
    ]
    return "\r\n".join(["QGC WPL 110", *lines])


def fence(command, ring):
    return [(command, len(ring) - 1, point) for point in ring[:-1]]


@pytest.fixture
def load(tmp_path):
    def write_and_load(name, content, encoding="utf-8", **options):
        text = content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return Region.load(tmp_path / name, **options)

    return write_and_load


@pytest.fixture
def field(load):
    return load("field.geojson", feature("Polygon", [FIELD]))


def assert_is(region, outer, *holes):
    """The cells lie in the outline less the holes, all given in degrees, and nearly fill it."""
    first, *rest = (
        shapely.Polygon(region.frame.to_local(*np.transpose(r))) for r in (outer, *holes)
    )
    truth, held = first.difference(shapely.union_all(rest)), area_of(region)
    assert held.difference(truth.buffer(1e-4)).area == 0
    assert held.area > 0.995 * truth.area


def circle(centre, radius):
    return np.c_[GEOD.fwd(*np.broadcast_arrays(*centre, np.arange(720) / 2, radius))[:2]]


ED_269 = {
    "uomDimensions": "FT",
    "horizontalProjection": {"type": "Circle", "center": MAST, "radius": 250},
}
CIRCLES = [
    ("a.json", feature("Point", MAST, {"extent": {"subType": "Circle", "radius": 76.2}})),
    ("a.json", feature("MultiPoint", [MAST], Radius_m="76.2")),
    ("a.json", {"features": [{"restriction": "PROHIBITED", "geometry": [ED_269]}]}),
    ("a.csv", f"name,lat,lon,radius (m)\nmast,{MAST[1]},{MAST[0]},76.2"),
    ("a.waypoints", waypoints((16, 0, MAST), (5004, 76.2, MAST))),
    (
        "a.kml",
        kml(f'<Data name="radius"><value>76.2</value></Data><Point>{coordinates([MAST])}</Point>'),
    ),
]


@pytest.mark.parametrize(("name", "content"), CIRCLES)
def test_a_keep_out_circle_is_covered_from_outside(load, name, content):
    zone = load(name, content, keep_out=True)
    held, rim = area_of(zone), shapely.Polygon(zone.frame.to_local(*circle(MAST, 76.2).T))
    assert held.covers(rim)
    assert held.area < 1.001 * rim.area


def test_a_circle_is_subtracted_whole_however_it_was_loaded(load, field):
    assert_is(field - load(*CIRCLES[0], keep_out=True), FIELD, circle(MAST, 76.2))
    saved = json.dumps(region_to_data(load(*CIRCLES[0], frame=field.frame)))
    assert_is(field - region_from_data(json.loads(saved)), FIELD, circle(MAST, 76.2))


INNER = square(2.5, 2.5, 1)
ZONES = [
    ("a.json", features(feature("LineString", HOLE), feature("Polygon", [INNER]))),
    (
        "a.json",
        {"geoFence": {"polygons": [{"inclusion": False, "polygon": np.fliplr(HOLE).tolist()}]}},
    ),
    ("a.wkt", f"SRID=4326;{shapely.Polygon(INNER)} {shapely.LineString(HOLE)}"),
    ("a.kml", kml(f"<LineString>{coordinates(HOLE)}</LineString>", kml_polygon(INNER))),
    ("a.txt", waypoints(*fence(5002, INNER), *fence(5002, HOLE))),
    (
        "a.csv",
        "name,lon,lat\n"
        + "\n".join(f"{k},{x},{y}" for k, r in enumerate([HOLE, INNER]) for x, y in r[:4]),
    ),
]


@pytest.mark.parametrize(("name", "content"), ZONES)
def test_nested_keep_outs_and_closed_lines_are_removed(load, field, name, content):
    assert_is(field - load(name, content, keep_out=True), FIELD, HOLE)


def test_what_is_outside_an_inclusion_fence_is_forbidden_too(load, field):
    with pytest.warns(UserWarning, match="inclusion fence"):
        zone = load(
            "a.txt", waypoints(*fence(5001, square(1, 1, 5)), *fence(5002, HOLE)), keep_out=True
        )
    assert_is(field - zone, square(1, 1, 5), HOLE)


OLD_CRS = {"crs": {"type": "EPSG", "properties": {"code": 32617}}}
PROJECTED = [np.c_[UTM.transform(*np.transpose(ring))].tolist() for ring in (FIELD, HOLE)]


@pytest.mark.parametrize(
    ("name", "content", "encoding"),
    [
        ("a.kml", kml(kml_polygon(FIELD, HOLE)), "latin-1"),
        (
            "a.waypoints",
            waypoints((5000, 0, MAST), *fence(5001, FIELD), *fence(5002, HOLE)),
            "utf-8",
        ),
        ("a.geojson", feature("Polygon", PROJECTED, OLD_CRS), "utf-8"),
        ("a.geojson", feature("Polygon", [FIELD, HOLE], name="地表"), "cp932"),
        (
            "a.geojson",
            features(feature("Polygon", [FIELD]), feature("Polygon", [HOLE], type="No-fly zone")),
            "utf-8",
        ),
        (
            "a.csv",
            "type,lon,lat,note\n"
            + "\n".join(
                f'{k},{x},{y},"see\n1,2"'
                for k, r in [("inclusion", FIELD), ("exclusion", HOLE)]
                for x, y in r
            ),
            "utf-8",
        ),
    ],
)
def test_every_way_to_write_a_field_with_a_hole(load, name, content, encoding):
    assert_is(load(name, content, encoding), FIELD, HOLE)


def test_kmz_and_fence_text(load, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr(
            "doc.kml",
            kml("<NetworkLink><href>files/a.kml</href></NetworkLink>").replace(
                "Placemark", "Folder"
            ),
        )
        archive.writestr("files/a.kml", kml(kml_polygon(FIELD, HOLE)))
    assert_is(Region.load(tmp_path / "a.kmz"), FIELD, HOLE)
    lines = [f"{y}\t{x}" for x, y in [MAST, *FIELD]]
    for name, text in [("a.txt", lines), ("a.fen", ["#saved", *lines]), ("a.poly", lines[1:])]:
        assert_is(load(name, "\n".join(text)), FIELD)


@pytest.mark.parametrize("suffix", ["shp", "gpkg"])
def test_gis_files_with_every_layer(tmp_path, field, suffix):
    raw, path = pytest.importorskip("pyogrio.raw"), tmp_path / f"zones.{suffix}"

    def write(shape, radius, **layer):
        blobs, columns = shapely.to_wkb([shape]), [np.array([radius])]
        raw.write(
            path,
            blobs,
            columns,
            ["radius"],
            geometry_type=shape.geom_type,
            crs="EPSG:32617",
            **layer,
        )

    write(shapely.Polygon(PROJECTED[1]), np.nan)
    holes = [HOLE]
    if suffix == "gpkg":
        write(shapely.Point(UTM.transform(*MAST)), 50.0, layer="masts", append=True)
        holes.append(circle(MAST, 50))
    assert_is(field - Region.load(path, keep_out=True), FIELD, *holes)


def test_frames_are_not_mixed_and_a_miss_is_named(load, field):
    text = "x,y\n" + "\n".join(f"{x},{y}" for x, y in PROJECTED[1])
    assert_is(field - load("a.csv", text, crs="EPSG:32617"), FIELD, HOLE)
    with pytest.raises(ValueError, match="different frames"):
        field - load("a.csv", text)
    with pytest.raises(ValueError, match="different frames"):
        load("a.csv", text, frame=field.frame)
    with pytest.warns(UserWarning, match="different frames"):
        field - load("a.wkt", "POLYGON ((0 0, 9 0, 0 9))", units="metres")
    for n in (1, 2, 3):
        with pytest.warns(UserWarning, match="removes nothing"):
            Region.box([0] * n, [1] * n) - Region.box([1] * n, [2] * n)


AREA = feature("Polygon", [FIELD])
ROWS = ["x (m),y (m),name", "0,0,a", "9,0,a", "9,9,a", "", "5,9,b", "0,9,b", "0,5,b"]
NAMED = {
    "blank lines": ("a.csv", "\n".join(row.rpartition(",")[0] for row in ROWS)),
    "'name' did not part": ("a.csv", "\n".join(ROWS[:-1])),
    "zone b lies inside": ("a.csv", "\n".join([*ROWS[:4], "7,1,b", "8,1,b", "8,2,b"])),
    r"feature 1 \(pole\), a point": ("a.json", features(AREA, feature("Point", MAST, name="pole"))),
    "feature 1, a line": ("a.json", features(AREA, feature("LineString", HOLE[:3]))),
    "feature 0, which is empty": ("a.json", features(AREA | {"geometry": None}, AREA)),
    "geometry 1, a point": ("a.wkt", f"SRID=4326;{shapely.Polygon(FIELD)}\nPOINT (1 2)"),
    "hole 0 of .* outside": ("a.kml", kml(kml_polygon(FIELD, square(20, 0, 1)))),
    "link to 'more.kml'": (
        "a.kml",
        kml(kml_polygon(FIELD), "<NetworkLink><href>more.kml</href></NetworkLink>"),
    ),
    "command 5010 at line 6": ("a.txt", waypoints(*fence(5001, FIELD), (5010, 0, MAST))),
    "line 6: outside": ("a.txt", waypoints(*fence(5001, FIELD), *fence(5002, square(20, 0, 1)))),
    "inside another area": ("a.json", features(AREA, feature("Polygon", [square(0, 0, 1)]))),
    "maxaltitude 30.* every height": ("a.json", feature("Polygon", [FIELD], max_altitude=30)),
    "pass keep_out=True": ("a.json", feature("Polygon", [FIELD], type="PROHIBITED")),
    '222 km across; pass units="metres"': (
        "a.json",
        feature("Polygon", [[[0, 0], [2, 0], [0, 1]]]),
    ),
}


@pytest.mark.parametrize("message", NAMED)
def test_what_is_not_used_is_named(load, message):
    with pytest.warns(UserWarning, match=message):
        load(*NAMED[message])


REFUSED = {
    "radiusft 9": ("a.csv", "lon,lat,radius (ft)\n1,1,9\n1,2,9\n2,1,9"),
    "do not follow": ("a.txt", waypoints(*fence(5001, FIELD)[1:], *fence(5002, HOLE))),
    "line 2 must hold 12": ("a.waypoints", "QGC WPL 110\n0 0 0 5001"),
    "last repeats the first": ("a.fen", "1 1\n0 0\n0 2\n2 0"),
    "not valid XML": ("a.kml", "<kml>"),
    "XML entities": ("a.kml", '<!DOCTYPE kml [<!ENTITY a "b">]><kml/>'),
    "not a KMZ": ("a.kmz", "PK"),
    "has the vertex '1'": ("a.kml", kml("<LineString><coordinates>1 2</coordinates></LineString>")),
    "radius of .* must be": ("a.json", feature("Point", MAST, radius="80 ft")),
    "'features' twice": ("a.json", '{"features": [1], "features": []}'),
    "lies inside polygon 0": ("a.json", features(AREA, feature("Point", MAST, radius=9))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_files_are_refused(load, message):
    with pytest.raises(ValueError, match=message):
        load(*REFUSED[message])


def layered(ring, lower, upper, reference="AGL"):
    layer = {"lower": lower, "upper": upper, "uom": "ft"}
    layer |= {"lowerReference": reference, "upperReference": reference}
    return feature("Polygon", [ring], {"layer": layer})


def test_height_limits_are_applied_or_named(load, field):
    high, coastal = square(6, 1, 1), square(6, 6, 1)
    zones = features(
        layered(HOLE, 300, 900), layered(high, 400, 900), layered(coastal, 900, 999, "AMSL")
    )
    with pytest.warns(UserWarning, match="every height"):
        assert_is(field - load("a.json", zones, keep_out=True), FIELD, HOLE, high, coastal)
    with pytest.warns(UserWarning, match="left out feature 1|feature 2 .* every height") as notes:
        low = load("a.json", zones, keep_out=True, heights=(0, 100))
    assert len(notes) == 2
    assert_is(field - low, FIELD, HOLE, coastal)
    assert_is(load("a.json", layered(FIELD, 0, 400), heights=(0, 120)), FIELD)
    for heights in (None, (0, 125)):
        with pytest.raises(ValueError, match="has height limits"):
            load("a.json", layered(FIELD, 0, 400), heights=heights)


def test_a_radius_moves_walls_in_and_keep_outs_out(load):
    text = "zone;x;y\nA;0;0\n;4;0\n;4;4\n;0;4\nB;6;0\n;6,5;0\n;6,5;9\n;6;9"
    truth = shapely.box(0, 0, 4, 4) | shapely.box(6, 0, 6.5, 9)
    assert area_of(load("a.csv", text, units="metres")).area == pytest.approx(truth.area)
    np.testing.assert_allclose(
        load("a.csv", text, units="metres", radius=0.5).bounds, [[0.5] * 2, [3.5] * 2]
    )
    grown = area_of(load("a.csv", text, units="metres", radius=0.5, keep_out=True))
    assert grown.covers(truth.buffer(0.5, quad_segs=64)) and truth.buffer(0.51).covers(grown)
    with pytest.raises(ValueError, match="radius 3 fits nowhere"):
        load("a.csv", text, units="metres", radius=3)


def test_greys_and_colours_mean_what_they_do_in_nav2(load, tmp_path):
    def width(pixels, settings=MAP, **options):
        Image.fromarray(np.uint8([pixels])).save(tmp_path / "map.png")
        return 4 * area_of(load("map.yaml", settings, **options)).area

    # By luma this yellow is free and this violet is not, though the mean of each says otherwise.
    assert width([[255, 255, 0], [255, 255, 0], [255, 160, 255]]) == pytest.approx(2)
    assert width([254, 204, 203], MAP.replace("0.196", "0.2")) == pytest.approx(2)
    lax = MAP.replace("0.196", "0.25")
    with pytest.warns(UserWarning, match="block_unknown=True"):
        assert width([254, 205, 0], lax) == pytest.approx(2)
    assert width([254, 205, 0], lax, block_unknown=True) == pytest.approx(1)
    with pytest.warns(UserWarning, match="1 grey"):
        assert width([0, 89, 90, 254], keep_out=True) == pytest.approx(2, rel=1e-4)
    assert width([0, 89, 90, 254], keep_out=True, block_unknown=True) == pytest.approx(3, rel=1e-4)


def test_a_scenario_passes_its_radius_heights_and_frame_to_its_obstacles(load, tmp_path):
    load("field.kml", kml(kml_polygon(FIELD)))
    load("zones.json", layered(HOLE, 0, 100), keep_out=True, heights=(0, 1))
    (tmp_path / "flight.toml").write_text(
        'version = 1\n[system]\nkind = "double_integrator"\nn = 3\n'
        '[policy]\nkind = "hostile"\nacceleration = 1\n'
        "[filter]\ngamma = 1\nepsilon = 0.1\n"
        '[region]\nfile = "field.kml"\nradius = 5\nfloor = 10\nceiling = 50\n'
        '[[region.obstacles]]\nfile = "zones.json"\nkeep_out = true\n'
        "[[region.obstacles]]\nlower = [0, 0, 0]\nupper = [9, 9, 20]\n"
    )
    region = cj.load_scenario(tmp_path / "flight.toml").filter.safe_set.region
    west = region.frame.to_local(*square(2, 3, 0)[0])
    inside = [bool(region.contains([*(west - [gap, 0]), 49])) for gap in (-9, 4.9, 5.5)]
    assert inside == [False, False, True]
    assert not region.contains([4.0, 4.0, 24.0]) and region.contains([4.0, 4.0, 26.0])
