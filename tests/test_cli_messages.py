"""What the commands say, checked in this process."""

import sys
import warnings
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
import shapely
from jax.experimental.compilation_cache import compilation_cache

import cbfjax as cj
from cbfjax._cli import main
from cbfjax._cli.notices import plain_warnings
from cbfjax._limits import room
from cbfjax._report import summary
from cbfjax._robots.loading import with_locks
from cbfjax._robots.mobile_base import mobile_base
from cbfjax._robots.urdf_reader import describe_urdf
from cbfjax._scenario.starter import scenario_for


def test_a_warning_is_one_plain_line(monkeypatch, capsys):
    def show(*arguments):
        sys.stderr.write(warnings.formatwarning(*arguments[:4]))

    monkeypatch.setattr(warnings, "showwarning", show)
    monkeypatch.setattr(
        "cbfjax._cli.entry._new", lambda _: warnings.warn("A\n link.", stacklevel=1)
    )
    before = warnings.formatwarning
    main(["new"])
    assert capsys.readouterr().err == "cbfjax: warning: A link.\n"
    assert warnings.formatwarning is before


@pytest.fixture
def own_cache(tmp_path):
    settings = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: getattr(jax.config, name) for name in settings}
    for values in settings, before:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        if values is settings:
            yield tmp_path


def test_a_cut_entry_in_the_cache_is_mended_in_silence(own_cache):
    def doubled():
        return jax.jit(lambda x: 2 * x)(np.arange(3.0)).tolist()

    doubled()
    [entry] = own_cache.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:50])
    with pytest.warns(UserWarning, match="Error reading"):
        doubled()
    with warnings.catch_warnings(record=True) as caught:
        with plain_warnings():
            assert doubled() == [0, 2, 4]
        doubled()
    assert not caught and entry.stat().st_size > 50


def test_runs_with_and_without_the_filter_are_counted_alike():
    safe_set = cj.SafeSet(cj.Region.box([-9], [9]), 2.0, 0.1, velocity=cj.Box(-1, 1))
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.25)
    options = dict(x0=[[0.0, 0], [0, 0.9], [8.9, 0.9]], t1=0.5, chunk=3, filtered=False)
    gentle, hard = (
        cj.evaluate(filt, jax.tree_util.Partial(steady, np.array([push])), **options)
        for push in (1.0, 3.0)
    )
    rows = dict(summary.findings(gentle, hard))
    assert rows["with the filter"] == "1 of 3 runs leave the region, 2 break a speed limit"
    assert rows["without the filter"] == "1 of 3 runs leave the region, 3 break a speed limit"


def steady(push, t, x):
    return push


def part(name, parent, xyz, shape="", kind="continuous", axis="0 1 0", limit=""):
    return (
        f'<link name="{name}">{shape}</link><joint name="{name}" type="{kind}">'
        f'<parent link="{parent}"/><child link="{name}"/><origin xyz="{xyz}"/>'
        f'<axis xyz="{axis}"/>{limit}</joint>'
    )


def solid(geometry, rpy="0 0 0"):
    return f'<collision><origin rpy="{rpy}"/><geometry><{geometry}/></geometry></collision>'


DISC = solid('cylinder radius="0.1" length="0.04"', "1.5707963268 0 0")
LIMIT = '<limit effort="5" velocity="8"/>'
CHASSIS = f"""<robot name="r"><link name="base">{solid('box size="0.8 0.4 0.2"')}</link>"""
AXLE = "".join(
    part(n, "base", f"-0.2 {y} 0", DISC, limit=LIMIT) for n, y in (("l", 0.25), ("r", -0.25))
)
SWIVEL = part("fork", "base", "0.3 0 0", axis="0 0 1") + part("roller", "fork", "-0.02 0 0", DISC)
STEERING = '<limit lower="-0.45" upper="0.45" effort="5" velocity="2"/>'
FRONT = "".join(
    part(f"hub{y}", "base", f"0.3 {y} 0", kind="revolute", axis="0 0 1", limit=STEERING)
    + part(f"wheel{y}", f"hub{y}", "0 0 0")
    for y in (0.25, -0.25)
)


def started(folder, parts, **options):
    (folder / "r.urdf").write_text(f"{CHASSIS}{parts}</robot>")
    (folder / "r.toml").write_text(
        scenario_for(str(folder / "r.urdf"), folder / "r.toml", **options)
    )
    return cj.load_scenario(folder / "r.toml")


@pytest.mark.slow
def test_new_finds_a_differential_drive(tmp_path, capsys):
    scenario = started(tmp_path, AXLE + SWIVEL)
    assert isinstance(scenario.filter.system, cj.systems.DifferentialDrive)
    assert "--lock l r\n" in capsys.readouterr().err
    footprint = shapely.Polygon(scenario.filter.safe_set.constraints[0].body.centres.arrays.polygon)
    shadow = shapely.box(-0.2, -0.2, 0.6, 0.2) | shapely.box(-0.1, -0.27, 0.1, 0.27)
    assert footprint.covers(shadow) and footprint.area < 1.1 * shadow.convex_hull.area
    for v, turn in (0.8, 0), (-0.4, 1.6), (0, -3.2):  # A wheel is at its 8 rad/s.
        speeds = scenario.filter.safe_set.velocity
        assert room(speeds, np.array([v, turn])) == pytest.approx(0, abs=1e-3)


def base_of(parts, **lock):
    root = ElementTree.fromstring(f"{CHASSIS}{parts}</robot>")
    return mobile_base(with_locks(describe_urdf(root, Path(), {}, False), lock))


def test_steered_wheels_make_a_car(tmp_path):
    car = started(tmp_path, AXLE + FRONT).filter.system
    assert [car.wheelbase, car.max_steering] == pytest.approx([0.5, 0.45])


def test_only_two_fixed_wheels_side_by_side_make_a_base():
    assert base_of(AXLE).track == 0.5 and base_of(AXLE).wheel_speed == pytest.approx(0.8, abs=0.003)
    assert base_of(
        AXLE + AXLE.replace("-0.2 ", "0.2 ").replace('"l"', '"a"').replace('"r"', '"b"')
    ).skids
    pendulums = AXLE.replace(DISC, solid('box size="0.02 0.02 0.5"'))
    assert base_of(AXLE, l=0.0, r=0.0) is base_of(pendulums) is base_of(SWIVEL + FRONT) is None
