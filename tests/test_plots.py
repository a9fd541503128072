"""The runs are made by hand, so nothing is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure
from PIL import Image

import cbfjax as cj
from cbfjax._report import pictures
from cbfjax._simulate import GuardedRun
from cbfjax._simulate.scene import Scene

ROOM, TS = cj.Region.box([-3, -3], [3, 3]), np.linspace(0, 2, 41)
POINT = cj.SafetyFilter(
    cj.systems.DoubleIntegrator(2),
    cj.SafeSet(ROOM, velocity=cj.Box(-1.5, 1.5) & cj.Ball([2.0, 4.0])),
    dt=0.05,
)


def made_run(qs, scene=None, radius=None):
    """The filter acts in holds 10 to 19."""
    robots, us = qs.shape[:-1], np.ones_like(qs)
    u_noms, zeros = us.copy(), np.zeros(robots)
    u_noms[10:20] = 2
    xs = np.concatenate([qs, np.gradient(qs, TS, axis=0)], axis=-1)
    clearances = zeros + np.abs(TS - 1).reshape(-1, *[1] * (len(robots) - 1)) + 0.1
    return GuardedRun(
        TS, xs, us, u_noms, zeros, zeros + 1, True, clearances, zeros, zeros, scene, radius
    )


def labelled(ax, label):
    return next(one for one in ax.get_children() if one.get_label() == label)


def listed(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def arm():
    def joints(q):
        angles = jnp.cumsum(q)
        return jnp.cumsum(jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1), axis=0)

    body = cj.Body(joints, 0.15, curvature=4.0, fixed=())
    above = cj.Region.from_halfspaces([[0, 1]], [0.3], allow_unbounded=True)
    constraints = [
        cj.constraints.Avoid(body, cj.Obstacles.boxes([[0.0, 2.0]], [0.4, 0.2], 0.3)),
        cj.constraints.Inside(body, above),
    ]
    safe_set = cj.SafeSet(ROOM, braking=cj.Ball(1.0), constraints=constraints)
    return cj.SafetyFilter(cj.systems.TwoLinkArm(), safe_set, dt=0.05)


def test_paths_have_units_a_legend_and_the_holds_in_which_the_filter_acted(ax):
    qs = np.stack([TS, -TS], axis=1)
    cj.plot.region(ax, ROOM, labels=POINT)
    cj.plot.paths(ax, made_run(qs))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x (m)", "y (m)")
    assert {"allowed region", "the filter acted"} < set(listed(ax))
    holds = np.array(labelled(ax, "the filter acted").get_segments())
    assert np.allclose(holds[:, 0], qs[10:20]) and np.allclose(holds[:, 1], qs[11:21])


@pytest.mark.parametrize(("unit", "aspect"), [("m", 1), ("rad", "auto")])
def test_only_axes_of_one_unit_share_a_scale(ax, unit, aspect):
    cj.plot.region(ax, ROOM, labels=[("lift", "m"), ("other", unit)])
    assert ax.get_aspect() == aspect


def test_a_fleet_has_a_path_and_an_outline_for_each_robot(ax):
    qs = TS[:, None, None] * np.array([[1.0, 0], [0, 1], [-1, 0]])
    cj.plot.paths(ax, made_run(qs, radius=np.array([0.1, 0.2, 0.3])))
    assert np.allclose([line.get_xydata() for line in ax.lines], qs.transpose(1, 0, 2))
    assert [patch.radius for patch in ax.patches] == [0.1, 0.2, 0.3]


def test_series_draws_each_part_of_the_limits(ax):
    run = made_run(np.stack([0.6 * TS, 1.6 * TS], axis=1))
    cj.plot.series(ax, run, POINT, "velocity")
    dashed = {line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == "--"}
    assert dashed == {-1.5, 1.5, 2.0} and ax.get_ylabel() == "velocity (m/s)"
    assert np.allclose(labelled(ax, "weighted norm").get_ydata(), np.hypot(0.6, 0.8))


def test_a_name_stays_text(ax):
    labels = [("$\\oops$", "m"), ("b", "rad")]
    cj.plot.series(ax, made_run(np.zeros((41, 2))), POINT, labels=labels)
    ax.figure.draw_without_rendering()
    assert "b (rad)" in listed(ax)
    with pytest.raises(ValueError, match="name 2 coordinates"):
        cj.plot.region(ax, ROOM, labels=labels[:1])


def test_an_obstacle_has_its_true_outline_and_a_masked_one_has_none(ax):
    seen = cj.Obstacles.capsules([[0, 0], [5, 5]], [[2, 1], [6, 6]], 0.3, mask=[True, False])
    cj.plot.obstacles(ax, seen)
    (drawn,) = labelled(ax, "obstacle").get_paths()
    true = shapely.LineString([(0, 0), (2, 1)]).buffer(0.3)
    assert shapely.Polygon(drawn.vertices).symmetric_difference(true).area < 0.01 * true.area


def test_a_body_is_drawn_in_its_workspace(ax, arm):
    cj.plot.body(ax, arm, [0.0, np.pi / 2])
    middles = [path.vertices[:-1].mean(axis=0) for path in labelled(ax, "robot").get_paths()]
    assert np.allclose(middles, [[1, 0], [1, 1]])
    assert set(listed(ax)) == {"allowed region", "obstacle", "robot"}
    with pytest.raises(ValueError, match="no body"):
        cj.plot.body(ax, POINT, [0.0, 0.0])


@pytest.mark.parametrize("kind", ["arm", "fleet", "line"])
def test_an_animation_plays_in_real_time(kind, arm, tmp_path):
    scene = Scene(cj.Obstacles([[2.0, 1.5]], 0.3, [[-0.5, 0.0]]), False)
    line = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), cj.SafeSet(cj.Region.box([-3], [3])))
    filt, run = {
        "arm": (arm, made_run(np.stack([TS / 3, TS / 2], axis=1), scene)),
        "fleet": (POINT, made_run(TS[:, None, None] * np.eye(2), scene, np.array(0.2))),
        "line": (line, made_run(TS[:, None])),
    }[kind]
    cj.plot.animate(run, filt, tmp_path / "run.gif", frames=5)
    with Image.open(tmp_path / "run.gif") as gif:
        lengths = [gif.seek(frame) or gif.info["duration"] for frame in range(gif.n_frames)]
    assert lengths[:-1] == [500] * 4
    assert pictures.paths_picture(filt, [run], [run], (0, 1)).startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="one run"):
        batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], run)
        cj.plot.animate(batch, filt, tmp_path / "run.gif")
