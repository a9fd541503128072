"""A kind of constraint that lives in this file alone is saved, loaded, read and drawn."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import cbfjax as cj

SCENARIO = """version = 1
system = { kind = "double_integrator", n = 2 }
region = { lower = [-2, -2], upper = [2, 2] }
limits = { inputs = { radius = 3.0 } }
filter = { dt = 0.05 }
policy = { kind = "hostile", acceleration = 5.0, period = 1.0 }
constraints = [{ kind = "tether", post = [0.5, 0.0], length = 1.0 }]
"""


class Tether(cj.constraints.Constraint):
    saved_as = "tether"
    post: jax.Array
    length: float = 1.5

    def margins(self, segment):
        ends = jnp.stack([segment.start, segment.end]) - self.post[None]
        return self.length - jnp.sqrt(jnp.sum(ends**2, axis=1) + 1e-12)


@pytest.fixture(scope="module")
def tethered(tmp_path_factory):
    path = tmp_path_factory.mktemp("kind") / "tether.toml"
    path.write_text(SCENARIO)
    return cj.load_scenario(path).filter


def test_it_holds_the_robot_at_the_end_of_its_length(tethered):
    run = cj.simulate(tethered, lambda t, x: [3.0, 0.0], [0.5, 0, 0, 0], 5.0)
    assert run.safe and 1.45 < run.xs[-1, 0] < 1.5 and abs(run.xs[-1, 2]) < 1e-6


def test_it_is_saved_whole(tethered, tmp_path):
    cj.save_filter(tethered, tmp_path / "filter.json")
    (loaded,) = cj.load_filter(tmp_path / "filter.json").safe_set.constraints
    assert type(loaded) is Tether and (loaded.post.tolist(), loaded.length) == ([0.5, 0], 1)

    text = (tmp_path / "filter.json").read_text()
    assert '"version": 3' in text
    (tmp_path / "other.json").write_text(text.replace('"tether"', '"leash"'))
    with pytest.raises(ValueError, match=r"'leash' is no kind of constraint: import its class"):
        cj.load_filter(tmp_path / "other.json")


def test_what_it_rules_out_is_drawn(tethered):
    cj.plot.region(ax := Figure().subplots(), tethered.safe_set)
    outline = ax.collections[0].get_paths()[0].vertices
    curved = outline[np.abs(outline).max(axis=1) < 2]
    np.testing.assert_allclose(np.hypot(curved[:, 0] - 0.5, curved[:, 1]), 1, atol=1e-3)
    assert len(curved) > 100


def test_the_contract_stays_small():
    own = {name for name, value in vars(cj.constraints.Constraint).items() if name[:2] != "__"}
    assert len(own - {"saved_as", "_abc_impl"}) <= 8


def test_the_kinds_of_the_package_need_no_import():
    path = Path(__file__).parents[1] / "formats/version_2/obstacles.json"
    program = f"import cbfjax as cj; cj.load_filter({str(path)!r})"
    subprocess.run([sys.executable, "-c", program], cwd=path.parents[3], check=True)
