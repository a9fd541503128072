"""A drone whose autopilot leans as if it hovered stays inside its fence."""

import numpy as np
import pytest

import cbfjax as cj

DT, FENCE = 0.05, 30.0
AIRSPACE = cj.Region.box([0, 0, 0], [FENCE, 30, 50])


def designed(lag=None, rule=None):
    drone = cj.systems.Multirotor(lag, max_tilt=0.55, max_thrust=1.45, min_thrust=0.65)
    limits = dict(inputs=drone.inputs, velocity=cj.Box(-6, 6), dt=DT, rule=rule)
    return cj.design(drone, AIRSPACE, **limits)


def flights(filt, lag, count=24):
    """Each heads for the fence, and dives or climbs from a time of its own. The farthest that each
    gets, the top speed, and the share of calls that are ok."""
    rng, step, farthest, top, oks = np.random.default_rng(0), cj.compile(filt), [], 0.0, []
    for turn, vertical in zip(np.linspace(0, 5, count), np.resize([-9, 9, -9], count), strict=True):
        q, v, a = np.array([rng.uniform(3, 20), 15, 25]), np.zeros(3), np.zeros(3)
        options, reached = {"acting": np.zeros(3)} if lag else {}, 0.0
        for t in np.arange(0, 16, DT):
            out = step(np.r_[q, v], [9.0, 0, vertical * (t > turn)], **options)
            options = {"acting": out.acting} if lag else {}
            u = np.asarray(out.u) * [*[1 + out.u[2] / 9.81] * 2, 1]
            gone = 1 - np.exp(-DT / lag) if lag else 1.0
            q = q + v * DT + u * DT**2 / 2 + (a - u) * (lag or 0) * (DT - (lag or 0) * gone)
            v, a = v + u * DT + (a - u) * (lag or 0) * gone, a + (u - a) * gone
            reached, top = max(reached, q[0]), max(top, v[0])
            oks.append(out.ok)
        farthest.append(reached)
    return np.array(farthest), top, np.mean(oks)


@pytest.mark.slow
@pytest.mark.parametrize(("lag", "rule"), [(None, "bounded"), (0.15, None), (None, "brake")])
def test_it_gets_to_the_fence_and_no_farther(lag, rule):
    farthest, top, ok = flights(designed(lag, rule), lag)
    print(farthest.min() - FENCE, farthest.max() - FENCE, top, ok)
    assert farthest.max() <= FENCE and top > 5
    assert rule == "brake" or (farthest.min() > FENCE - 0.5 and top <= 6 and ok == 1)


def test_the_brake_is_what_a_dive_leaves_and_the_certificate_says_what_it_assumes(tmp_path):
    filt = designed(lag=0.15)
    level = 9.81 * 0.65 * np.tan(0.55)
    assert filt.inputs.parts[0].radius[0] == pytest.approx(level)
    assert filt.safe_set.braking.parts[0].radius[0] == pytest.approx(0.95 * 0.65 * level)
    certificate = cj.certify(filt)
    assert certificate.verdict == "proved" and "climbs or dives" in certificate["input"].text
    cj.save_filter(filt, tmp_path / "drone.json")
    assert cj.load_filter(tmp_path / "drone.json") == filt
