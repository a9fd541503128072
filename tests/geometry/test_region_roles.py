"""A keep-out is never taken for allowed area in silence, nor moved, nor thinned."""

import sqlite3
import struct
import zipfile

import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from region_measures import area_of
from test_region_zones import (
    FIELD,
    GEOD,
    HOLE,
    assert_is,
    feature,
    features,
    kml,
    kml_polygon,
    load,  # noqa: F401
    square,
)

import cbfjax as cj
from cbfjax._cli import main
from cbfjax._geometry import Region

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ON_EDGE, APART = square(8, 4, 4), square(20, 0, 2)


def pair(ring, **properties):
    return features(
        feature("Polygon", [FIELD], name="Field"), feature("Polygon", [ring], **properties)
    )


def placemarks(ring, name, folder="Sites"):
    field, zone = kml_polygon(FIELD), kml_polygon(ring)
    return (
        f"<kml><Placemark><name>Field</name>{field}</Placemark><Folder><name>{folder}</name>"
        f"<Placemark><name>{name}</name>{zone}</Placemark></Folder></kml>"
    )


def table(ring):
    rows = [f"Field,,{x},{y}" for x, y in FIELD] + [f"Teich,gesperrt,{x},{y}" for x, y in ring]
    return "\n".join(["zone,status,lon,lat", *rows])


@pytest.mark.parametrize("ring", [HOLE, ON_EDGE])
@pytest.mark.parametrize(
    "write",
    [
        lambda ring: ("a.kml", placemarks(ring, "Exclusion_2")),
        lambda ring: ("a.kml", placemarks(ring, "School", "No-fly zones")),
        lambda ring: ("a.json", pair(ring, status="Keep out!")),
        lambda ring: ("a.json", pair(ring, obstacle="tree")),
    ],
)
def test_a_label_that_sounds_like_a_keep_out_is_taken_for_one_and_said_so(load, ring, write):
    with pytest.warns(UserWarning, match=r"took \w+ 1 .* for keep-outs"):
        assert_is(load(*write(ring)), FIELD, ring)


@pytest.mark.parametrize(("ring", "reason"), [(ON_EDGE, "they overlap"), (APART, "labels differ")])
def test_words_that_are_not_understood_are_shown(load, ring, reason):
    content = pair(ring, status="gesperrt")
    with pytest.warns(UserWarning, match=rf"feature 1 \[status=gesperrt\] for allowed .*{reason}"):
        joined = load("a.json", content)
    assert joined == load("a.json", content, allow="*")


def test_a_hint_that_fits_every_area_tells_none_apart(load):
    site = {"site": "No-fly trial"}
    field = feature("Polygon", [FIELD], **site)
    for own in ({"type": "exclusion"}, {"name": "Exclusion"}):
        with pytest.warns(UserWarning, match="pass keep_out=True|took feature 1"):
            region = load("a.json", features(field, feature("Polygon", [HOLE], **site, **own)))
        assert_is(region, FIELD, HOLE)


def test_parcels_of_one_kind_need_no_word(load):
    parcels = [feature("Polygon", [r], name=f"Lot {k}") for k, r in enumerate([FIELD, APART])]
    assert len(load("a.json", features(*parcels)).cells) == 2


@pytest.mark.parametrize(
    "picks",
    [
        {"allow": "field"},
        {"allow": ["name=F*"]},
        {"forbid": "Teich"},
        {"forbid": "status=ge*", "allow": "*"},
    ],
)
@pytest.mark.parametrize("ring", [HOLE, ON_EDGE])
def test_zones_are_picked_by_name_or_attribute(load, ring, picks):
    assert_is(load("a.json", pair(ring, name="Teich", status="gesperrt"), **picks), FIELD, ring)
    assert_is(load("a.csv", table(ring), **picks), FIELD, ring)


def test_picks_by_place_and_folder_and_picks_that_miss(load):
    content = placemarks(HOLE, "Teich")
    assert_is(load("a.kml", content, forbid="folder=Sites"), FIELD, HOLE)
    assert_is(load("a.kml", content, ignore="placemark 1"), FIELD)
    assert_is(load("a.kml", placemarks(HOLE, "Su\u0308d"), forbid="SÜD"), FIELD, HOLE)
    assert_is(load("a.kml", content, ignore="Field"), HOLE)
    for picks, message in [
        ({}, r"\(Teich\) \[folder=Sites\] lies inside .* forbid="),
        ({"forbid": "Tiech"}, r"'Tiech' picks no zone; it has placemark 0 \(Field\)"),
        ({"forbid": 1}, "forbid must be"),
        ({"allow": "Teich"}, "cover all of it"),
        ({"forbid": "*"}, "keep_out=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            load("a.kml", content, **picks)


def test_a_wildcard_lifts_no_keep_out(load):
    content = pair(HOLE, name="Range", type="restricted")
    assert_is(load("a.json", content, allow="*"), FIELD, HOLE)
    assert_is(load("a.json", content, allow=["Field", "Range"]), FIELD)


def test_a_scenario_and_the_command_line_pick_too(tmp_path, capsys):
    (tmp_path / "a.kml").write_text(placemarks(HOLE, "Teich"))
    (tmp_path / "a.toml").write_text(
        'version = 1\n[system]\nkind = "double_integrator"\nn = 2\n[filter]\ngamma = 1\n'
        'epsilon = 0.1\n[policy]\nkind = "hostile"\nacceleration = 1\n'
        '[region]\nfile = "a.kml"\nforbid = ["Teich"]\n'
    )
    assert_is(cj.load_scenario(tmp_path / "a.toml").filter.safe_set.region, FIELD, HOLE)
    assert main(["zones", str(tmp_path / "a.kml"), "--forbid", "folder=Si*"]) == 0
    assert [line.split(None, 1) for line in capsys.readouterr().out.splitlines()] == [
        ["allowed?", "placemark 0 (Field)"],
        ["keep-out", "placemark 1 (Teich) [folder=Sites]"],
    ]
    assert main(["zones", str(tmp_path / "a.kml"), "--allow", "Feld"]) == 2


@pytest.mark.parametrize(
    ("suffix", "key", "values"),
    [
        ("shp", "restriction", np.array([None, "PROHIBITED"])),
        ("shp", "geofence_type", np.array(["inclusion", "exclusion"], object)),
        ("gpkg", "keep_out", np.array([np.nan, 1.0])),
        ("gpkg", "inclusion", np.array([np.nan, 0.0])),
    ],
)
@pytest.mark.filterwarnings("ignore:Normalized")
def test_cut_field_names_and_flags_with_gaps(tmp_path, suffix, key, values):
    raw, path = pytest.importorskip("pyogrio.raw"), tmp_path / f"a.{suffix}"
    blobs = shapely.to_wkb(shapely.polygons([FIELD, ON_EDGE]))
    raw.write(path, blobs, [values], [key], geometry_type="Polygon", crs="EPSG:4326")
    assert_is(Region.load(path), FIELD, ON_EDGE)


def test_a_kmz_holds_only_what_its_main_file_links_to(tmp_path):
    link = "<NetworkLink><Link><href>{}</href></Link></NetworkLink>".format
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("old.kml", kml(kml_polygon(APART)))
        archive.writestr("doc.kml", f"<kml>{link('./files/my%20field.kml')}</kml>")
        archive.writestr("files/my field.kml", kml(kml_polygon(FIELD), link("../doc.kml")))
    with pytest.warns(UserWarning, match="'old.kml', which nothing links to"):
        assert_is(Region.load(tmp_path / "a.kmz"), FIELD)


def write_arcs(path, points):
    """A GeoPackage of one CurvePolygon: an arc through three points, closed by a line."""
    raw = pytest.importorskip("pyogrio.raw")

    def line(kind, points):
        return struct.pack("<BII", 1, kind, len(points)) + np.array(points, "<f8").tobytes()

    parts = [line(8, points)]
    parts += [line(2, points[[2, 0]])] if np.abs(points[0] - points[2]).max() > 0 else []
    blob = struct.pack("<BIIBII", 1, 10, 1, 1, 9, len(parts)) + b"".join(parts)
    raw.write(path, np.array([blob], object), [], [], geometry_type="Unknown", crs="EPSG:32632")
    with sqlite3.connect(path) as file:
        assert blob in file.execute("SELECT geom FROM arcs").fetchone()[0]


@settings(max_examples=8)
@given(st.sampled_from([2.0, 17.0, 90.0, 201.0, 360.0]), st.floats(0, 360))
@pytest.mark.filterwarnings("ignore:Registering")
def test_a_curved_keep_out_holds_its_arc(tmp_path_factory, span, start):
    def rim(count):
        angles = np.radians(start + np.linspace(0, span, count) % 360)
        return [465e3, 5250e3] + 5e3 * np.c_[np.cos(angles), np.sin(angles)]

    write_arcs(path := tmp_path_factory.mktemp("gis") / "arcs.gpkg", rim(3))
    zone, to_degrees = Region.load(path, keep_out=True), pyproj.Proj("EPSG:32632")
    truth = shapely.Polygon(zone.frame.to_local(*to_degrees(*rim(3001).T, inverse=True)))
    assert area_of(zone).covers(truth) and truth.buffer(8, join_style="mitre").covers(area_of(zone))


def test_a_datum_that_cannot_be_placed_is_refused(load):
    text = "x,y\n500000,5000000\n500100,5000000\n500000,5000100"
    system = "+proj=utm +zone=32 +ellps=intl"
    with pytest.raises(ValueError, match=r"hundreds of metres off.*towgs84"):
        load("a.csv", text, crs=system)
    unshifted = pyproj.Proj(system)(500050, 5000050, inverse=True)
    shifted = load("a.csv", text, crs=system + " +towgs84=-87,-98,-121")
    assert 100 < np.hypot(*shifted.frame.to_local(*unshifted)) < 150
    ring = [[5e5, 5e6], [500100, 5e6], [5e5, 5000100]]
    named = feature("Polygon", [ring], {"crs": system})
    assert load("a.json", named, crs=system + " +towgs84=-87,-98,-121") == shifted
    with pytest.warns(UserWarning, match="taken for WGS84"):
        load("a.csv", text, crs="+proj=utm +zone=32 +ellps=GRS80")
    # ED50 has shifts in Europe, and none in the Pacific.
    with pytest.raises(ValueError, match="knows no shift"):
        load("a.wkt", "SRID=4230;POLYGON ((-150 1, -150.01 1, -150 1.01))")


@pytest.mark.parametrize("lon", [11.0, 179.9])
@pytest.mark.parametrize("keep_out", [False, True])
def test_a_long_edge_is_safe_on_either_reading(load, lon, keep_out):
    corners = np.array([[0, 0], [0.4, 0], [0.4, 0.1], [0, 0.1], [0, 0]]) + np.array([lon, 58])
    wrapped = np.c_[(corners[:, 0] + 180) % 360 - 180, corners[:, 1]]
    region = load("a.kml", kml(kml_polygon(wrapped)), keep_out=keep_out)
    shortest = [GEOD.npts(*corners[k], *corners[k + 1], 200, initial_idx=0) for k in range(4)]
    straight = np.linspace(corners[:-1], corners[1:], 200, axis=1)
    first, second = (
        shapely.Polygon(region.frame.to_local(*np.concatenate(edges).T))
        for edges in (shortest, straight)
    )
    held = area_of(region)
    assert first.hausdorff_distance(second) > 15
    assert held.covers(first | second) if keep_out else (first & second).covers(held)
    assert held.area == pytest.approx(first.area, rel=0.005)


def test_areas_that_share_a_long_edge_stay_joined(load):
    north, south = square(0, 0, 300), square(0, -300, 300)
    assert (
        area_of(load("a.kml", kml(kml_polygon(north), kml_polygon(south)))).geom_type == "Polygon"
    )


@pytest.mark.parametrize("name", ["a.txt", "a.air"])
def test_openair_is_named(load, name):
    with pytest.raises(ValueError, match="OpenAir"):
        load(name, "* zones\r\nAC CTR\r\nAN Home\r\nV X=51:10:00 N 007:00:00 E\r\nDC 2\r\n")
