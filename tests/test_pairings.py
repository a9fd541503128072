"""Every feature, read from a scenario, in every use: it works, or is refused with the reason.

The uses that compile for long are marked `exhaustive`: `pytest -m exhaustive` runs them.
"""

import functools
import tempfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import cbfjax as cj

POINT = dict(
    system='{ kind = "double_integrator", n = 2 }',
    region="{ lower = [0, 0], upper = [6, 4] }",
    limits="{ inputs = { radius = 4.0 }, velocity = { radius = 2.0 } }",
    filter='{ rule = "bounded", dt = 0.05 }',
    policy='{ kind = "go_to", goal = [9.0, 2.1] }',
    run="{ x0 = [4.0, 2.0, 0.5, 0.0], t1 = 2.0 }",
)
BALL = dict(body="{ radius = 0.2 }")
PERSON = dict(obstacles='[{ kind = "ball", centre = [1.0, 0.5], radius = 0.2, speed = 0.3 }]')
WHEELS = dict(
    body="{ footprint = [[0.3, 0.2], [-0.3, 0.2], [-0.3, -0.2], [0.3, -0.2]] }",
    constraints='[{ kind = "inside", region = { lower = [0, 0], upper = [6, 4] } }]',
    filter="{ dt = 0.05 }",
    run="{ x0 = [4.0, 2.0, 0.0, 0.47, 0.0], t1 = 2.0 }",
)
SETPOINTS = dict(policy='{ kind = "setpoints", positions = [[9.0, 2.1]] }')
FEATURES = {
    "paper's brake": dict(filter='{ rule = "brake", dt = 0.05 }'),
    "people": BALL | PERSON,
    "wind and delay": dict(uncertainty="{ design = true, disturbance = 0.3, delay = 0.1 }"),
    "lag and losses": BALL | PERSON | dict(uncertainty="{ design = true, lag = 0.2, missed = 1 }"),
    "multirotor": dict(
        system='{ kind = "multirotor", lag = [0.15, 0.15, 0.07], drag = 0.2 }',
        region="{ lower = [0, 0, 0], upper = [6, 4, 3] }",
        limits='{ inputs = "multirotor", velocity = { lower = -2.0, upper = 2.0 } }',
        uncertainty="{ design = true, smoothing = 0.1, delay = 0.05 }",
        policy='{ kind = "go_to", goal = [9.0, 2.1, 1.5] }',
        run="{ x0 = [4.0, 2.0, 1.5, 0.5, 0.0, 0.0], t1 = 2.0 }",
    ),
    "scan": BALL
    | dict(
        obstacles='[{ kind = "python", function = "pairings:scan" }]',
        uncertainty="{ design = true, obstacle_error = 0.02 }",
    ),
    "field": BALL | dict(obstacles='[{ kind = "python", function = "pairings:field" }]'),
    "zone": dict(
        constraints='[{ kind = "speed_zone", speed = 0.8, '
        "region = { lower = [5, 0], upper = [6, 4] } }]"
    ),
    "schedule": dict(
        constraints='[{ kind = "state", function = "pairings:wall" }]',
        given='{ function = "pairings:clock" }',
    ),
    "acceleration": BALL
    | dict(
        obstacles='[{ kind = "ball", centre = [5.5, 2], radius = 0.2, velocity = [0.5, 0], '
        "acceleration = 1.0, forward = [1, 0] }]"
    ),
    "fleet with a lag": dict(
        fleet="{ radius = 0.2 }",
        uncertainty="{ design = true, lag = 0.2 }",
        run="{ x0 = [[4.0, 2.0, 0.5, 0.0], [4.0, 0.9, 0.5, 0.0]], t1 = 2.0 }",
    ),
    "set-points": SETPOINTS | dict(filter='{ rule = "bounded", dt = 0.05, tracking_error = 0.02 }'),
    "jerk": SETPOINTS | dict(filter='{ rule = "bounded", dt = 0.05, jerk = 40.0, slide = false }'),
    "differential drive": WHEELS
    | dict(
        system='{ kind = "differential_drive" }',
        limits="{ inputs = { lower = -2.0, upper = 2.0 }, velocity = { lower = -1, upper = 1 } }",
    ),
    "wheels with a lag": WHEELS
    | dict(
        system='{ kind = "differential_drive" }',
        limits="{ inputs = { lower = -2.0, upper = 2.0 }, velocity = { lower = -1, upper = 1 } }",
        uncertainty="{ design = true, lag = 0.1, delay = 0.05 }",
    ),
    "omnidirectional": WHEELS
    | dict(
        system='{ kind = "omnidirectional" }',
        limits="{ inputs = { lower = -2.0, upper = 2.0 }, velocity = { lower = -1, upper = 1 } }",
        run="{ x0 = [4.0, 2.0, 0.3, 0.47, 0.0, 0.0], t1 = 2.0 }",
    ),
    "car": WHEELS
    | dict(
        system='{ kind = "car", wheelbase = 0.4, max_steering = 0.5 }',
        limits="{ inputs = { lower = -2.0, upper = 2.0 }, velocity = { lower = -1, upper = 1 } }",
    ),
}
SENSORS = """
import numpy as np
import cbfjax as cj

def scan(t):
    angles = np.linspace(-np.pi, np.pi, 90, False)
    return cj.Obstacles.scan(np.full(90, 2.0), angles, 5.0, (4, 2, 0))

def wall(t, x, clock):
    return 4.7 + (clock + t) / 3 - x[0]

def clock(t):
    return t

def field(t):
    x, y = np.meshgrid(np.linspace(0, 6, 61), np.linspace(0, 4, 41), indexing="ij")
    return cj.Obstacles.field(np.hypot(x - 5.6, y - 1.5) - 0.3, [0, 0], 0.1)
"""
REFUSED = {("fleet with a lag", "tune"): "fleet"}


@functools.cache
def scenario_of(feature):
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"{key} = {value}" for key, value in (POINT | FEATURES[feature]).items()]
        (Path(folder) / "pairings.py").write_text(SENSORS)
        (path := Path(folder) / "feature.toml").write_text("\n".join(["version = 1", *lines]))
        return cj.load_scenario(path)


def run_of(scenario, x0=None):
    x0 = scenario.x0 if x0 is None else x0
    return cj.simulate(scenario._subject, scenario.policy, x0, **scenario.options)


def simulate_and_plot(scenario, folder):
    run, (floor, series) = run_of(scenario), Figure().subplots(1, 2)
    assert run.safe and not run.statuses.any() and run.xs[-1, ..., 0].max() > 5
    cj.plot.paths(floor, run)
    cj.plot.series(series, run, scenario._subject, what="velocity")
    np.testing.assert_array_equal(floor.lines[0].get_xdata(), run.xs.reshape(len(run.ts), -1)[:, 0])
    assert series.lines


def save(scenario, folder):
    cj.save_filter(scenario._subject, folder / "filter.json")
    own = scenario.filter.safe_set.constraints if "given" in scenario.options else None
    loaded = cj.load_filter(folder / "filter.json", constraints=own)
    assert eqx.tree_equal(loaded, scenario._subject, rtol=1e-12)


def certify(scenario, folder):
    world, given = scenario.options["uncertainty"], scenario.options.get("given")
    assert cj.certify(scenario._subject, world, given=given).verdict != "refuted"


def jit_vmap_grad(scenario, folder):
    def end(shift):
        return run_of(scenario, scenario.x0 * (1 + shift)).xs[25, ..., 0].sum()

    ends, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(np.array([-1e-6, 0, 1e-6]))
    np.testing.assert_allclose(slopes[1], (ends[2] - ends[0]) / 2e-6, rtol=1e-3, atol=1e-4)


def evaluate(scenario, folder):
    starts = scenario.x0 if scenario.fleet else None
    result = cj.evaluate(scenario._subject, scenario.policy, runs=8, x0=starts, **scenario.options)
    assert (result.runs, result.unsafe) == (8, 0)


def tune(scenario, folder):
    tuned = cj.tune(scenario._subject, scenario.policy, steps=2, batch=4, **scenario.options)
    assert tuned.certificate.verdict != "refuted" and tuned.loss_after <= tuned.loss_before


def export(scenario, folder):
    seen = scenario.options.get("obstacles")
    robots = len(scenario.x0) if scenario.fleet else None
    seen, given = (
        seen(0.0) if callable(seen) else seen,
        0.0 if "given" in scenario.options else None,
    )
    cj.export_c(scenario._subject, folder, obstacles=seen, robots=robots, given=given)
    function = "guard_position" if scenario.setpoints else "guard_step"
    assert f"int {function}(" in (folder / "guard.h").read_text()


USES = [
    save,
    pytest.param(simulate_and_plot, marks=pytest.mark.slow),
    *(
        pytest.param(use, marks=pytest.mark.exhaustive)
        for use in (certify, jit_vmap_grad, evaluate, tune, export)
    ),
]


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("use", USES)
def test_a_pairing(feature, use, tmp_path):
    if reason := REFUSED.get((feature, use.__name__)):
        with pytest.raises(ValueError, match=reason):
            use(scenario_of(feature), tmp_path)
    else:
        use(scenario_of(feature), tmp_path)
