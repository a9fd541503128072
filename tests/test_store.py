import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import arm_filter, ell, point_filter

VERSION_1 = Path(__file__).parent / "formats/version_1"


def fence(folder):
    (folder / "fence.csv").write_text("lon,lat\n8.5,47.4\n8.51,47.4\n8.504,47.403\n8.5,47.41\n")
    region = cj.Region.load(folder / "fence.csv").extrude(0, 50)
    return point_filter(region, velocity=cj.Ball(3.0), inputs=cj.Polytope([[1, 2, 3]], [np.inf]))


@pytest.mark.parametrize(
    "build",
    [
        lambda _: arm_filter(inputs=cj.Box([-1, -np.inf], None), solver=cj.solvers.Qpax(9, 0.1)),
        lambda _: point_filter(ell(), dt=0.1, union="blend", gains=cj.Gains(1, 2, 3, 4)),
        lambda _: cj.load_scenario("panda").filter,
        lambda _: cj.load_scenario("cart_pole").filter,
        fence,
    ],
)
def test_a_filter_comes_back_whole(tmp_path, build):
    filt = build(tmp_path)
    cj.save_filter(filt, tmp_path / "filter.json")
    assert eqx.tree_equal(cj.load_filter(tmp_path / "filter.json"), filt)


def test_own_dynamics_are_given_again_and_take_the_saved_weights(tmp_path):
    def system(seed):
        return cj.systems.from_functions(
            eqx.nn.Linear(4, 2, key=jax.random.key(seed)), lambda x: jnp.eye(2), 2, 2
        )

    path, x = tmp_path / "filter.json", jnp.ones(4)
    cj.save_filter(cj.SafetyFilter(system(0), cj.SafeSet(ell())), path)
    np.testing.assert_array_equal(
        cj.load_filter(path, system=system(1)).system.affine(x)[0], system(0).affine(x)[0]
    )
    with pytest.raises(ValueError, match=r"pass load_filter\(path, system=\.\.\.\)"):
        cj.load_filter(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade cbfjax"),
        ({"format": "other"}, "not a cbfjax filter"),
        ({"gamma": -1}, "gamma must be positive"),
        ({"region": {}}, "damaged"),
        ({"solver": {"kind": "os.system"}}, "damaged"),
    ],
)
def test_a_damaged_or_later_file_is_refused(tmp_path, change, message):
    data = json.loads((VERSION_1 / "filter.json").read_text()) | change
    (tmp_path / "filter.json").write_text(json.dumps(data))
    with pytest.raises(ValueError, match=message):
        cj.load_filter(tmp_path / "filter.json")


def test_files_of_version_1_still_open():
    from cbfjax._store.folder import read_progress

    filt = cj.load_filter(VERSION_1 / "filter.json")
    assert eqx.tree_equal(filt, cj.load_scenario(VERSION_1 / "scenario.toml").filter)
    assert (filt.dt, filt.safe_set.gamma, filt.inputs.upper[1]) == (0.05, 2, np.inf)
    tally = read_progress(VERSION_1, 64, per_run=False)
    assert tally.runs == sum(tally.sketches["margin"].values()) == 64
