"""Draw the manual's pictures from its own examples: `python docs/pictures.py [PAGE ...]`."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon
from PIL import Image, ImageSequence

import cbfjax as cj
from cbfjax._report.shapes import add_robots

DOCS = Path(__file__).resolve().parent
BLUE, ORANGE, RED, GREY = "#1b6ca8", "#d9730d", "#b3261e", "#7d8590"
METRES = [("x", "m"), ("y", "m")]


def example(page: str) -> SimpleNamespace:
    """The variables that a page's examples leave."""
    names = {"__name__": "example"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.S):
            exec(compile(block, page, "exec"), names)
    return SimpleNamespace(**names)


def canvas(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, name: str) -> None:
    path = DOCS / "pictures" / f"{name}.png"
    figure.savefig(path, dpi=100, bbox_inches="tight")
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)


def save_film(frames: list[Image.Image], name: str) -> None:
    # With one palette, a frame stores only what has moved.
    palette = frames[len(frames) // 3].quantize(64, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    path = DOCS / "pictures" / f"{name}.gif"
    first.save(path, save_all=True, append_images=rest, duration=100, loop=0)


def tutorial() -> None:
    save(example("tutorial.md").figure, "tutorial")


def stopping() -> None:
    page, figure = example("stopping.md"), canvas(6.5, 3.4)
    ax = figure.subplots()
    cj.plot.safe_slice(ax, page.bounded, color=BLUE, label="the bounded brake")
    cj.plot.safe_slice(ax, page.papers, color=ORANGE, label="the paper's brake")
    q = np.linspace(0, 4, 400)
    most = np.minimum(np.sqrt(2 * (4 - q)), 1.5)
    ax.plot(np.r_[q, 4 - q, 0], np.r_[most, -most, 1.5], "k:", label="all that can be stopped")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    ax.set(xlabel="position (m)", ylabel="velocity (m/s)")
    save(figure, "brakes")

    room, pillar = cj.Region.box([0, 0], [7, 3.5]), cj.Obstacles([[2.3, 0.9]], 0.4)
    avoid = cj.constraints.Avoid(cj.Body.ball(0.0), pillar)
    safe_set = cj.SafeSet(room, 10.0, 0.5, braking=cj.Ball(1.0), constraints=[avoid])
    figure = canvas(6.5, 3.7)
    ax = figure.subplots()
    cj.plot.region(ax, room, labels=METRES)
    cj.plot.obstacles(ax, pillar)
    for x, why in [
        ([1.0, 2.3, 2.2, 0.4], "the way is clear"),
        ([5.2, 1.7, 2.1, 0.5], "it ends\npast the wall"),
        ([0.9, 0.7, 2.4, 0.3], "both ends are free, but not the way"),
    ]:
        q, z, safe = np.array(x[:2]), np.asarray(safe_set.stop(x)), safe_set.barrier(x) >= 0
        colour = BLUE if safe else RED
        ax.plot(*np.c_[q, z], "-o", color=colour, markerfacecolor="white", linewidth=2)
        ax.plot(*q, "o", color=colour)
        ax.text(*q + np.array([0, 0.15]), "q", ha="center")
        ax.text(*z + np.array([0, 0.15]), "z", ha="center")
        words = f"{'safe' if safe else 'unsafe'}: {why}"
        ax.text(*q - np.array([0.1, 0.3]), words, color=colour, va="top")
    ax.set_xlim(-0.2, 7.8)
    save(figure, "segments")


def geofence() -> None:
    page, figure = example("recipes/geofence.md"), canvas(5, 4)
    ax = figure.subplots()
    cj.plot.region(ax, page.field)
    cj.plot.paths(ax, page.worst)
    save(figure, "geofence")


def arm() -> None:
    page, figure = example("recipes/arm.md"), canvas(9, 3.8)
    poses, clearance = figure.subplots(1, 2)
    cj.plot.body(poses, page.robot.body, page.run.xs[145, :2], axes=(0, 2))
    for spheres in *poses.patches, *poses.collections:
        spheres.set(facecolor=(ORANGE, 0.5), edgecolor=ORANGE)
        spheres.set_label("at 1.45 s")
    cj.plot.body(poses, page.filt, page.run.xs[-1, :2], axes=(0, 2))
    cj.plot.series(clearance, page.run, page.filt, "clearance")
    save(figure, "arm")


def manipulation() -> None:
    page, figure = example("recipes/manipulation.md"), canvas(6.4, 4.4)
    scene, pace = figure.subplots(2, height_ratios=[3, 1])
    qs, cubes, speeds = map(np.array, zip(*page.log, strict=True))
    ts, square = np.arange(len(qs)) / 60, 0.02 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])

    def joints(q: np.ndarray) -> np.ndarray:
        poses = [np.asarray(page.robot.pose(q, link)) for link in ("upper", "lower", "cup")]
        return np.array([pose[:, 3] for pose in poses] + [poses[-1] @ [0.09, 0, 0, 1]])[:, ::2]

    scene.axhspan(-0.05, 0, color=GREY)
    scene.plot([0, 0], [0, 0.2], color=GREY, linewidth=10, solid_capstyle="butt")
    shown = np.array([joints(q)[-1] for q in np.vstack([page.reach, page.carry])])
    scene.plot(*shown.T, ":", color=GREY, label="the policy's path")
    (links,) = scene.plot([], [], "-o", color=BLUE, linewidth=7, markerfacecolor="white")
    cube = scene.add_patch(Polygon(square, color=ORANGE))
    hand = scene.add_patch(Circle((0, 0), 0.05, color=RED, label="a person's hand"))
    scene.set(xlim=(-0.1, 1.05), ylim=(-0.04, 0.5), aspect=1, xlabel="x (m)", ylabel="z (m)")
    scene.legend(loc="upper right", frameon=False, fontsize="small")
    pace.plot(ts, speeds, color=BLUE)
    pace.set(xlabel="time (s)", ylabel="share of the\npolicy's pace")
    now, frames = pace.axvline(0, color=GREY), []
    for i in range(0, len(qs), 6):
        links.set_data(*joints(qs[i]).T)
        cube.set_xy(square @ cubes[i, :3:2, :3:2].T + cubes[i, :3:2, 3])
        hand.set_center(page.person(ts[i])["centres"][0][::2])
        now.set_xdata([ts[i]] * 2)
        figure.savefig(picture := io.BytesIO(), format="png", dpi=90)
        figure.set_layout_engine("none")
        frames.append(Image.open(picture).convert("RGB"))
    save_film(frames, "manipulation")


def mobile() -> None:
    page, figure = example("recipes/mobile.md"), canvas(7, 4)
    ax, log = figure.subplots(), page.log
    cj.plot.region(ax, page.floor, labels=METRES)
    person = log[np.argmin(np.abs(log[:, 6] - 1.8)), 5:]
    cj.plot.obstacles(ax, cj.Obstacles([page.crate, person], [0.35, 0.25]))
    ax.plot(*log[np.argsort(log[:, 6]), 5:].T, ":", color=GREY, label="the person's path")
    ax.annotate("crate", page.crate, (24, -4), textcoords="offset points")
    ax.annotate("person", person, (20, -4), textcoords="offset points")
    ax.plot(*log[:, :2].T, color=BLUE, linewidth=1)
    travelled = np.cumsum(np.abs(log[:, 3])) * 0.05
    add_robots(ax, page.body, log[np.unique(travelled // 1.2, return_index=True)[1], :3], (0, 1))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small")
    save(figure, "mobile")


def fleet() -> None:
    page, figure = example("recipes/fleet.md"), canvas(4.8, 4)
    ax = figure.subplots()
    cj.plot.region(ax, page.yard, labels=METRES)
    cj.plot.paths(ax, page.run)
    save(figure, "fleet")


def overview() -> None:
    """The bundled `warehouse` and the fleet's recipe, moving side by side."""
    shed, page = cj.load_scenario("warehouse"), example("recipes/fleet.md")
    options = shed.options | {"t1": float(page.run.ts[-1])}
    scenes = (cj.simulate(shed.filter, shed.policy, shed.x0, **options), shed.filter)
    films = []
    with tempfile.TemporaryDirectory() as folder:
        for run, filt in scenes, (page.run, page.fleet):
            cj.plot.animate(run, filt, path := Path(folder, "film.gif"), frames=81, labels=METRES)
            with Image.open(path) as film:
                films.append(
                    [np.asarray(one.convert("RGB")) for one in ImageSequence.Iterator(film)]
                )
    save_film([Image.fromarray(np.hstack(pair)) for pair in zip(*films, strict=True)], "overview")


if __name__ == "__main__":
    pages = tutorial, stopping, geofence, arm, manipulation, mobile, fleet, overview
    drawings = {f.__name__: f for f in pages}
    for name in sys.argv[1:] or drawings:
        drawings[name]()
