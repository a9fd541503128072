"""Speed zones, judged between samples by shapely and by the pixels of a mask."""

import functools
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure
from PIL import Image

import cbfjax as cj

SpeedZone, DT = cj.constraints.SpeedZone, 0.05
FLOOR, BAND = cj.Region.box([0, 0], [20, 8]), cj.Region.box([6, 0], [8, 8])
ROBOTS = {
    "point": (cj.systems.DoubleIntegrator(2), cj.Ball(2.0), cj.Ball(2.0)),
    "drive": (cj.systems.DifferentialDrive(), cj.Box([-2, -4], [2, 4]), cj.Box([-1, -2], [2, 2])),
}


def designed(zone, robot="point"):
    system, inputs, velocity = ROBOTS[robot]
    return cj.design(system, FLOOR, inputs=inputs, velocity=velocity, dt=DT, constraints=[zone])


@functools.cache
def crossing(robot="point"):
    return designed(SpeedZone(BAND, 0.5), robot)


def straight_on(t, x):
    return jnp.array([5.0, 0.0])


@pytest.mark.parametrize("robot", ["point", pytest.param("drive", marks=pytest.mark.slow)])
def test_a_zone_is_entered_at_its_limit_and_crossed_in_about_the_quickest_legal_time(robot):
    x0 = np.r_[1.0, 2.0, np.zeros(crossing(robot).system.layout.size - 2)]
    run = cj.simulate(crossing(robot), straight_on, x0, 11.0)
    s, speed, gain = np.linspace(0, DT, 21)[:, None], np.asarray(run.xs[:, -2]), run.us[:, 0]
    places = np.asarray(run.xs[:, 0]) + s * speed + s**2 * np.asarray(gain) / 2
    inside = (speed + s * np.asarray(gain))[(places >= 6) & (places <= 8)]
    assert run.safe and not run.statuses.any() and 0.495 < inside.min() <= inside.max() <= 0.5
    # Up to 2 m/s, down to 0.5, through, and up again, all at 2 m/s².
    quickest = 1 + (4 - 0.9375) / 2 + 0.75 + 4 + 0.75 + (5 - 0.9375) / 2
    assert np.interp(13, run.xs[:, 0], run.ts) < 1.03 * quickest
    assert not run.guards.any()


def test_it_passes_beside_a_zone_at_full_speed_and_brakes_if_it_is_too_fast_within():
    step = cj.compile(crossing())
    beside = step([5.9, 2.0, 0.0, 1.9], [0.0, 1.0])
    assert beside.ok and np.allclose(beside.u, [0, 1])
    within = step([7.0, 2.0, 0.0, 0.6], [0.0, 1.0])
    assert within.status == cj.Status.OUTSIDE and within.u[1] == pytest.approx(-2)
    assert step([7.0, 2.0, 0.0, 0.0], [0.0, 0.0]).ok


@pytest.mark.slow
def test_the_time_to_cross_has_a_gradient_by_the_limit():
    first = crossing()

    @jax.jit
    @jax.value_and_grad
    def progress(speed):
        filt = eqx.tree_at(lambda one: one.safe_set.constraints[0].speed, first, speed)
        return cj.simulate(filt, straight_on, [4.0, 2, 0, 0], 4.0, step=DT).xs[-1, 0]

    measured = (progress(jnp.array(0.5 + 1e-6))[0] - progress(jnp.array(0.5 - 1e-6))[0]) / 2e-6
    assert measured > 1 and progress(jnp.array(0.5))[1] == pytest.approx(float(measured), rel=1e-4)


def test_it_is_proved_saved_and_drawn(tmp_path):
    assert cj.certify(crossing()).verdict == "proved"
    cj.save_filter(crossing(), tmp_path / "filter.json")
    assert cj.load_filter(tmp_path / "filter.json") == crossing()
    ax = Figure().subplots()
    cj.plot.region(ax, crossing().safe_set)
    assert "speed at most 0.5" in ax.get_legend_handles_labels()[1]


def test_a_filter_of_version_4_opens():
    limit = cj.constraints.State(lambda t, x, _: 1.5 - x[3])
    path = Path(__file__).parents[1] / "formats/version_4/filter.json"
    zone, state = cj.load_filter(path, constraints=[limit]).safe_set.constraints
    assert limits_at(zone, [[7, 1], [9, 1]]).tolist() == [0.5, np.inf]
    assert (state.horizon, state.margin) == (1.0, 0.125)


def write_mask(folder, greys, mode="scale", yaw=0.0):
    Image.fromarray(np.asarray(greys, np.uint8)).save(folder / "mask.pgm")
    settings = f"image: mask.pgm\nmode: {mode}\nresolution: 0.5\norigin: [1.0, 2.0, {yaw}]\n"
    (folder / "mask.yaml").write_text(
        settings + "negate: 0\noccupied_thresh: 1.0\nfree_thresh: 0.0\n"
    )
    return folder / "mask.yaml"


def limits_at(zone, points):
    depths = np.min(jax.vmap(zone.depths)(np.asarray(points, float)), axis=2)
    return np.min(np.where(depths >= 0, np.asarray(zone.limits)[None], np.inf), axis=1)


@pytest.mark.parametrize("yaw", [0.0, 0.7])
def test_each_pixel_of_a_mask_has_the_limit_that_nav2_gives_it(tmp_path, yaw):
    greys = np.random.default_rng(0).choice([255, 204, 102, 0], (4, 5)).repeat(2, 0).repeat(3, 1)
    zone = SpeedZone.from_mask(write_mask(tmp_path, greys, yaw=yaw), 100, -1, percent_of=2.0)
    rows, columns = np.indices(greys.shape).reshape(2, -1)
    places = 0.5 * (columns + 0.5 + 1j * (len(greys) - rows - 0.5)) * np.exp(1j * yaw) + 1 + 2j
    # White is 0, and black leaves a limit of 0: neither is a limit.
    wanted = [{204: 1.6, 102: 0.8}.get(grey, np.inf) for grey in greys.ravel()]
    np.testing.assert_allclose(limits_at(zone, np.c_[places.real, places.imag]), wanted)
    assert len(zone.region.cells) <= 12


def test_an_unknown_pixel_gets_the_lowest_limit_and_a_useless_mask_is_refused(tmp_path):
    with pytest.warns(UserWarning, match="1 unknown pixels"):
        zone = SpeedZone.from_mask(write_mask(tmp_path, [[0, 30, 60, 255]], "raw"), 0, 0.01)
    found = limits_at(zone, [[x, 2.25] for x in (1.25, 1.75, 2.25, 2.75)])
    np.testing.assert_allclose(found, [np.inf, 0.3, 0.6, 0.3])
    with pytest.raises(ValueError, match="no pixel has a limit"):
        SpeedZone.from_mask(write_mask(tmp_path, [[255, 255]]))
    with pytest.raises(ValueError, match="over 4,096 rectangles"):
        SpeedZone.from_mask(
            write_mask(tmp_path, np.random.default_rng(0).integers(0, 255, (99, 99)))
        )


SCENARIO = """version = 1
system = { kind = "double_integrator", n = 3 }
region = { file = "site.geojson", allow = "site", ignore = "s[ch]*", floor = 0, ceiling = 30 }
limits = { inputs = { radius = 5.0 }, velocity = { radius = 10.0 } }
filter = { dt = 0.1 }
policy = { kind = "hostile", acceleration = 5.0 }
constraints = [
    { kind = "speed_zone", file = "site.geojson", zones = "school", speed = 2.0 },
    { kind = "speed_zone", region = { lower = [-9, -9, 0], upper = [9, 9, 5] }, speed = 1.0 },
    { kind = "speed_mask", file = "mask.yaml", multiplier = 0.1 },
]
"""


def test_a_scenario_takes_the_zones_of_a_geofence_a_box_and_a_mask(tmp_path):
    corner = [(0.2, 0.2), (0.6, 0.2), (0.6, 0.3), (0.3, 0.3), (0.3, 0.6), (0.2, 0.6)]
    shapes = dict(
        site=shapely.box(0, 0, 1, 1),
        school=shapely.Polygon(corner),
        shed=shapely.box(0.7, 0.7, 0.9, 0.9),
    )
    shapes = {
        name: shapely.transform(one, lambda p: p / 200 + [8, 47]) for name, one in shapes.items()
    }
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": one.__geo_interface__}
        for name, one in shapes.items()
    ]
    (tmp_path / "site.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    write_mask(tmp_path, [[255, 204]])
    (tmp_path / "site.toml").write_text(SCENARIO)
    safe_set = cj.load_scenario(tmp_path / "site.toml").filter.safe_set
    school, box, mask = safe_set.constraints
    places = np.random.default_rng(0).random((400, 2)) / 200 + [8, 47]
    found = limits_at(school, safe_set.region.frame.to_local(*places.T))
    np.testing.assert_array_equal(found == 2, shapely.contains_xy(shapes["school"], *places.T))
    assert box.speed == 1 and np.allclose(mask.speed, 2)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: SpeedZone(BAND, 0.0), "must be positive"),
        (lambda: SpeedZone(BAND, [1.0, 2.0]), "one for each cell"),
        (lambda: SpeedZone([6, 8], 1.0), "must be a Region"),
        (lambda: designed(SpeedZone(BAND.extrude(0, 1), 1.0)), "a position has 2"),
    ],
)
def test_bad_input_names_its_cause(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()
