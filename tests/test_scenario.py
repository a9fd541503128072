from pathlib import Path

import equinox as eqx
import pytest

import cbfjax as cj
from cbfjax._bundled import TEMPLATE, bundled

TEXT = (Path(__file__).parent / "formats/version_1/scenario.toml").read_text()


def load(folder, text, encoding="utf-8"):
    (folder / "case.toml").write_bytes(text.encode(encoding))
    return cj.load_scenario(folder / "case.toml")


@pytest.mark.parametrize("source", [*bundled(), TEMPLATE])
def test_bundled_scenarios_load_and_describe_safe_sets(source):
    filt = cj.load_scenario(source).filter
    lower, upper = filt.safe_set.region.bounds
    assert (lower < upper).all() and len(lower) == filt.system.n


def test_gamma_and_epsilon_may_be_left_out(tmp_path):
    designed = load(tmp_path, TEXT.replace("gamma = 2.0\nepsilon = 0.1\n", "")).filter
    assert 3.4 < designed.safe_set.gamma < 1 / (2 / 6.5 - 0.025)
    assert load(tmp_path, TEXT.replace("epsilon = 0.1\n", "")).filter.safe_set.epsilon == 0.02


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_as_windows_saves_it(tmp_path, encoding):
    clean, saved = load(tmp_path, TEXT), load(tmp_path, TEXT.replace("\n", "\r\n"), encoding)
    assert eqx.tree_equal(clean.filter, saved.filter) and clean._fingerprint == saved._fingerprint


def test_own_system_policy_map_and_saved_filter(tmp_path):
    (tmp_path / "room.csv").write_text("x (m),y (m)\n0,0\n5,0\n0,5\n")
    (tmp_path / "my_robot.py").write_text(
        "import cbfjax as cj\n"
        "def system():\n    return cj.systems.DoubleIntegrator(2, 7.0)\n"
        "def policy(t, x):\n    return -x[:2]\n"
        "def branching(t, x):\n    return x[:2] if t > 1 else x[2:]\n"
    )
    policy = 'version = 1\n[policy]\nfunction = "my_robot:policy"\n'
    rest = '[system]\nkind = "python"\nfunction = "my_robot:system"\n'
    rest += '[region]\nfile = "room.csv"\n[filter]\ngamma = 1\n'
    scenario = load(tmp_path, policy + rest)
    assert scenario.filter.system.mass == 7 and scenario.policy.__name__ == "policy"
    assert not scenario.filter.safe_set.region.contains([3, 3])
    cj.save_filter(scenario.filter, tmp_path / "filter.json")
    assert eqx.tree_equal(
        load(tmp_path, policy + '[filter]\nfile = "filter.json"').filter, scenario.filter
    )
    with pytest.raises(ValueError, match=r"jnp\.where in place of if"):
        load(tmp_path, policy.replace(":policy", ":branching") + rest)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma", "gama", "Unknown key 'filter.gama'. Did you mean 'gamma'"),
        ("[policy]", "[polciy]", "Did you mean 'policy'"),
        ('kind = "double', 'knid = "double', "'system.knid'. Did you mean 'kind'"),
        ("double_integrator", "double_integrater", "Did you mean 'double_integrator'"),
        ("upper = [4, 1]", "uper = [4, 1]", r"region.parts\[0\].uper"),
        ("version = 1", "", "must state its version"),
        ("version = 1", "version = 2\nnovel = 1", "Upgrade cbfjax"),
        ("gamma = 2.0", "gamma = 2,0", "not valid TOML.*line 15"),
        ("gamma = 2.0", 'gamma = "2.0"', "filter.gamma must be a number"),
        ("gamma = 2.0", "gamma = 0", "gamma must be positive"),
        ("epsilon = 0.1", "epsilon = nan", "epsilon must be positive"),
        ("gamma = 2.0", "gamma = 50", r"gamma \* dt must be at most 2"),
        ("n = 2", "n = 3", "limit 2|dimension 2"),
        ("upper = [4, 1]", "upper = [4, -1]", "empty"),
        ("upper = [4, 1]", "upper = [4, inf]", "unbounded"),
        ("upper = [4, 1]", "upper = [4, [1]]", "even list of numbers"),
        ("runs = 64", "runs = 0", "run.runs must be"),
        ("mass = 0.1", "weight = 0.1", "'weight'"),
        ('kind = "hostile"\nacceleration = 8.0', 'function = "absent:policy"', "Could not load"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(ValueError, match=message):
        load(tmp_path, TEXT.replace(old, new))


def test_a_huge_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="limit of 4 MB"):
        load(tmp_path, TEXT + "#" * 5_000_000)
