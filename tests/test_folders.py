"""Output folders: those that 0.1.0 and 0.2.0 wrote for these scenarios, and why one is refused."""

import html
import json
import shutil
from pathlib import Path

import pytest

import cbfjax as cj
from cbfjax._store.folder import claim, read_progress
from cbfjax._store.identity import identify


@pytest.fixture
def here(tmp_path):
    return Path(shutil.copytree(Path(__file__).parent / "formats/folders", tmp_path / "folders"))


def claimed(here, name, folder, seed=0, precision="float64"):
    claim(here / folder, name, cj.load_scenario(here / f"{name}.toml")._identity, seed, precision)
    return here / folder


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
@pytest.mark.parametrize(
    ("name", "file", "old", "new"),
    [
        ("arm", "arm.urdf", '"0.4 0 0"', '"0.5 0 0"'),
        ("room", "room.pgm", "254 254 254 254", "254 254 0 254"),
    ],
)
def test_a_released_folder_is_resumed_until_a_file_changes(here, release, name, file, old, new):
    folder = f"{release}/{name}"
    assert read_progress(claimed(here, name, folder), 16, per_run=False).runs == 8
    with pytest.raises(ValueError, match="seed 0 in float64, not 1 in float64"):
        claimed(here, name, folder, seed=1)
    edit(here / file, old, new)
    with pytest.raises(ValueError, match="of an earlier release, which had another scenario or"):
        claimed(here, name, folder)
    text = (here / f"{name}.toml").read_text()
    for quoted, reason in [(text, "of this scenario"), (text.replace("2.0", "3.0"), r"\[filter")]:
        (here / folder / "report.html").write_text(f"<pre>{html.escape(quoted)}</pre>")
        with pytest.raises(ValueError, match=reason):
            claimed(here, name, folder)


@pytest.mark.parametrize(
    ("file", "old", "new", "reason"),
    [
        ("room.toml", "t1 = 1.0", "t1 = 2.0", r"different scenario: \[run\] has changed"),
        ("room.yaml", "0.65", "0.66", r"different scenario: room\.yaml has changed"),
        (
            "out/scenario.json",
            '"safe_set.gamma": "',
            '"safe_set.gamma": "0',
            r"same .* safe_set\.gamma",
        ),
    ],
)
def test_a_refusal_says_what_differs(here, file, old, new, reason):
    edit(claimed(here, "room", "out") / "scenario.json", '"fingerprint": "', '"fingerprint": "0')
    claimed(here, "room", "out")
    edit(here / file, old, new)
    with pytest.raises(ValueError, match=reason):
        claimed(here, "room", "out")


class Later(cj.systems.DoubleIntegrator):
    """As a later release might have it."""

    slip: float

    def __init__(self, slip):
        super().__init__(2)
        self.slip = slip


@pytest.mark.parametrize("recorded", ["whole", "as one digest"])
def test_a_new_field_matters_only_once_it_is_in_use(tmp_path, recorded):
    def identity(system):
        filt = cj.SafetyFilter(system, cj.SafeSet(cj.Region.box([0, 0], [1, 1])))
        return identify({"version": 1}, [], [], filt)

    claim(tmp_path, "room", identity(cj.systems.DoubleIntegrator(2)), 0, "float64")
    if recorded == "as one digest":
        record = json.loads((tmp_path / "scenario.json").read_text())
        (tmp_path / "scenario.json").write_text(json.dumps(record | {"arrays": None}))
    claim(tmp_path, "room", identity(Later(0.0)), 0, "float64")
    with pytest.raises(ValueError, match="another filter"):
        claim(tmp_path, "room", identity(Later(0.2)), 0, "float64")
