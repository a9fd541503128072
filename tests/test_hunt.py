"""The hunt's slice; and that its geometry, plant and judge can be relied on."""

from types import SimpleNamespace

import numpy as np
import pytest
import shapely.affinity
from scipy.integrate import solve_ivp

from benchmarks.hunt import search, shrink
from benchmarks.hunt.coverage import Coverage
from benchmarks.hunt.geometry import Boxes, depth, direction
from benchmarks.hunt.plant import State, held
from benchmarks.hunt.search import Trial, trial
from benchmarks.hunt.situation import AXES, Situation
from benchmarks.hunt.slice import DEAR, OPEN, PROVED, SLICE
from benchmarks.hunt.world import WHEELBASE, World


@pytest.mark.parametrize(
    "situation",
    [
        SLICE[0],
        *(pytest.param(one, marks=pytest.mark.slow) for one in SLICE[1:]),
        *(pytest.param(one, marks=pytest.mark.exhaustive) for one in DEAR),
    ],
    ids=lambda one: "-".join(f"{axis}={choice}" for axis, choice in one.choices.items()),
)
def test_the_slice(situation):
    result = trial(situation, generations=3)
    assert result.refusal is None and not result.failures, str(result)
    assert result.situation.check == situation.check and result.ok > 5000
    assert (result.verdict == "proved") == (situation in PROVED)


@pytest.mark.exhaustive
@pytest.mark.parametrize("situation", OPEN, ids=repr)
def test_an_open_fault_is_still_open_and_no_worse(situation):
    assert set(trial(situation).failures) == OPEN[situation]


def test_the_slice_has_every_feature():
    features = {(axis, choice) for axis, choices in AXES.items() for choice in choices[1:]}
    assert {pair for one in SLICE + DEAR for pair in one.choices.items()} == features


def test_a_refusal_is_not_a_pass():
    refused, coverage = trial(Situation(robot="car", brake="paper")), Coverage()
    coverage.add(refused)
    coverage.add(Trial(Situation(robot="car", units="mm")))
    assert "arc" in refused.refusal and not refused.calls
    marks = [coverage.mark("robot=car", one) for one in ("brake=paper", "units=mm", "noise=yes")]
    assert marks == ["r", "#", "."] and "1 checked (#), 1 only refused" in str(coverage)


class Faulty:
    """In place of a filter: `u(calls)` and `status(calls)`, and another route that is 1% off."""

    def __init__(self, world, u, status):
        self.most, self.u, self.status = world.push * world.per_input, u, status

    def __enter__(self):
        return self

    def __exit__(self, *error):
        return None

    def __call__(self, calls):
        u, status = np.clip(self.u(calls), -self.most, self.most), self.status(calls)
        return SimpleNamespace(u=u, status=np.broadcast_to(status, len(u)))

    def by(self, route, calls):
        return SimpleNamespace(u=self(calls).u + self.most / 100, status=self(calls).status)


def is_moving(calls):
    return np.abs(calls.x[:, 2:]).max(1) > 0.6


FAULTS = {
    "breach": (lambda calls: calls.wanted, lambda calls: 0),
    "not ok": (lambda calls: calls.wanted, lambda calls: 2 * is_moving(calls)),
    "no brake": (
        lambda calls: calls.wanted * ~is_moving(calls)[:, None],
        lambda calls: 5 * is_moving(calls),
    ),
    "crawl": (lambda calls: 0 * calls.wanted, lambda calls: 0),
    "disagreement": (lambda calls: 0 * calls.wanted, lambda calls: 0),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_the_judge_finds(kind, monkeypatch):
    monkeypatch.setattr(search, "subject_for", lambda world: Faulty(world, *FAULTS[kind]))
    assert kind in trial(Situation(2, sensor="balls", sighting="late", check="c"), 1).failures


@pytest.mark.slow
def test_a_failure_shrinks_to_a_script_that_runs(monkeypatch, capsys):
    def subject_for(world):
        return Faulty(world, *FAULTS["breach" if world.situation.has("units") else "crawl"])

    monkeypatch.setattr(search, "subject_for", subject_for)
    situation = Situation(2, units="mm", sensor="boxes", noise="yes")
    situation, failure = shrink.shrunk(situation, trial(situation, 1).failures["breach"])
    assert situation.choices == {"units": "mm"}
    assert "breach" in trial(situation, 1, failure.genes).failures
    exec(shrink.script(situation, failure), {})
    assert capsys.readouterr().out.startswith("GuardedOutput(u=")


def shape_of(box):
    upright = shapely.box(*box.centre - box.half, *box.centre + box.half)
    return shapely.affinity.rotate(upright, box.angle, use_radians=True)


def test_the_geometry_against_shapely():
    rng, outline = np.random.default_rng(0), World(Situation(region="ragged")).outline
    for _ in range(50):
        one, other = (
            Boxes(8 * rng.random(2), 0.1 + rng.random(2), *rng.random(2) * [6, 0]) for _ in "ab"
        )
        apart, (start, bearing) = shape_of(one).distance(shape_of(other)), other[::2]
        assert max(one.apart(other), 0) == pytest.approx(apart) or not apart
        assert one.apart(one._replace(centre=one.centre + 0.05)) < 0
        point, yard = shapely.Point(start), shapely.Polygon(outline)
        signed = yard.exterior.distance(point) * (1 if yard.contains(point) else -1)
        assert depth(outline, start[None])[0] == pytest.approx(signed)
        beam = shapely.LineString([start, start + 20 * direction(bearing)]) & shape_of(one)
        hit = Boxes(*(np.array([[part]]) for part in one)).hit(start[None], np.array([[bearing]]))
        assert hit.item() == pytest.approx(np.inf if beam.is_empty else point.distance(beam)) or (
            shape_of(one).contains(point)
        )


@pytest.mark.parametrize("robot", AXES["robot"])
def test_the_plant_against_scipy(robot):
    world, u, wind, lag = World(Situation(robot=robot)), np.array([-2, 1.5]), 0.3, 0.2
    if world.strafes:
        u = np.append(u, 1.0)

    def rates(t, x):
        (_, _, heading, v, second), acting = x[:5], x[-len(u) :]
        turn = second if robot == "drive" else v * np.tan(second) / WHEELBASE
        pose = [v, second, 0] if robot == "point" else [*v * direction(heading), turn]
        if world.strafes:
            moving = (v + 1j * second) * np.exp(1j * heading)
            pose = [moving.real, moving.imag, x[5]]
        return np.r_[pose, acting + wind, (u - acting) / lag]

    x = np.array([1, 2, 0.5, 1.5, -0.4, 2, -1, 0.7, 1.2])[: 3 + 2 * len(u)]
    found = held(world, State(x[:3], *np.split(x[3:], 2)), u, lag, wind)
    true = solve_ivp(rates, (0, world.dt), x, rtol=1e-11, atol=1e-12).y[:, -1]
    assert np.abs(np.hstack(found)[-1] - true).max() < 1e-7
