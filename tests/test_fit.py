"""A model fitted to a log that SciPy integrated, with uneven times and noise."""

import tomllib

import numpy as np
import pytest
from scipy.signal import lsim

import cbfjax as cj
from cbfjax._cli import main

LAGS, DRAGS, DELAY, WIND = (0.25, 0.08), (0.4, 0.0), 0.06, 0.3
COLUMNS = dict(commands=["u0", "u1"], velocities=["v0", "v1"])


def flight(size=3.0):
    rng, fine = np.random.default_rng(0), np.arange(0, 25, 0.001)
    rows = np.cumsum(rng.integers(15, 26, 1200))
    log = {"t": fine[rows]}
    for axis, (lag, drag) in enumerate(zip(LAGS, DRAGS, strict=True)):
        u = size * np.repeat(rng.choice([-1.0, 1.0], 40), 30)
        held = np.append(0, u)[np.searchsorted(fine[rows] + DELAY - 1e-9, fine)]
        plant = [[0, 1, 0], [0, -drag, 1], [0, 0, -1 / lag]], [[0, 0], [0, 1], [1 / lag, 0]]
        inputs = np.stack([held, WIND + 0 * held], axis=1)
        q, v, _ = lsim((*plant, np.eye(3), np.zeros((3, 2))), inputs, fine, interp=False)[1][rows].T
        log |= {f"u{axis}": u, f"q{axis}": q, f"v{axis}": v + 0.002 * rng.normal(size=len(v))}
    return log


def thinned(column, every):
    return np.where(np.arange(len(column)) % every, np.nan, column)


@pytest.fixture(scope="module")
def log():
    return flight()


@pytest.mark.parametrize("measured", [COLUMNS, dict(commands=["u0", "u1"], positions=["q0", "q1"])])
def test_the_plant_is_found(log, measured):
    found = cj.fit(log, **measured)
    np.testing.assert_allclose([found.lag, found.drag], [LAGS, DRAGS], atol=0.006)
    assert (found.dt, found.delay) == pytest.approx((0.02, DELAY))
    assert np.all((found.disturbance > WIND) & (found.disturbance < 2 * WIND))


def test_drag_can_count_as_a_disturbance(log):
    found = cj.fit(log, **COLUMNS, drag=False)
    assert not found.drag.any() and found.disturbance[0] > 0.8 * 0.4 * np.abs(log["v0"]).max()


def test_the_command_prints_a_scenario_and_draws_the_fit(log, tmp_path, capsys):
    # As a spreadsheet saves it, in microseconds, with each signal on rows of its own.
    lines = ["a note", "us;u0;u1;v0;v1"]
    for t, *cells in zip(*(log[name] for name in ("t", "u0", "u1", "v0", "v1")), strict=True):
        lines += [
            f"{1e6 * t:.0f};{cells[0]};{cells[1]};;",
            f"{1e6 * t:.0f};;;{cells[2]};{cells[3]}",
        ]
    (tmp_path / "log.csv").write_text("\r\n".join(lines).replace(".", ","), "utf-8-sig")
    options = "--time us --time-unit 1e-6 --commands u0 u1 --velocities v0 v1"
    assert main(["fit", str(tmp_path / "log.csv"), *options.split()]) == 0
    stated = tomllib.loads(capsys.readouterr().out)["uncertainty"]
    np.testing.assert_allclose(stated["lag"]["upper"], cj.fit(log, **COLUMNS).lag, atol=1e-4)
    assert (tmp_path / "log.fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: flight(size=0.005), "excites too little"),
        (lambda log: log | {"u1": 0 * log["u1"] + 1}, "'u1' excites too little"),
        (lambda log: log | {"v0": log["v1"]}, "does not follow"),
        (lambda log: {k: v[:200] for k, v in log.items()}, "5 s are needed"),
        (
            lambda log: {k: np.delete(v, slice(300, 400)) for k, v in log.items()},
            "has no value for",
        ),
        (lambda log: {k: v[::5] for k, v in log.items()}, r"only every 0\.1 s.*give dt=0\.1"),
        (lambda log: log | {"v1": thinned(log["v1"], 5)}, "'v1' has a value only every"),
        (lambda log: log | {"u1": thinned(log["u1"], 3)}, "'u1' has a value only every"),
        (lambda log: log | {"u1": log["u1"] + 9.81}, "'u1'.*gravity. Subtract"),
        (lambda log: log | {"u0": log["u0"] - 9.8}, "'u0'.*gravity. Add"),
        (lambda log: log | {"t": log["t"][::-1]}, "before the last"),
        (lambda log: {k.upper(): v for k, v in log.items()}, "no column named 't'"),
    ],
)
def test_a_poor_log_is_refused(log, change, message):
    with pytest.raises(ValueError, match=message):
        cj.fit(change(log), **COLUMNS)


def test_a_slow_log_serves_only_a_loop_as_slow(log):
    slow = {name: column[::5] for name, column in log.items()}  # Its commands change on these rows.
    with pytest.raises(ValueError, match=r"too slow to show the delay of a loop with dt = 0\.02"):
        cj.fit(slow, **COLUMNS, dt=0.02)
    found = cj.fit(slow, **COLUMNS, dt=0.1)
    assert found.lag[0] + found.delay == pytest.approx(LAGS[0] + DELAY, abs=0.03)


@pytest.mark.parametrize(
    ("head", "kind"), [(b"ULog\x01\x12\x35\x01", "PX4 ULog.*ulog2csv"), (b"\x89MCAP0\r\n", "MCAP")]
)
def test_a_binary_log_is_named(tmp_path, head, kind):
    (tmp_path / "flight").write_bytes(head + bytes(range(256)))
    with pytest.raises(ValueError, match=kind):
        cj.fit(tmp_path / "flight", **COLUMNS)
