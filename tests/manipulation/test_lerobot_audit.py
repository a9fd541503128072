"""`cbfjax audit`, on data sets laid out as LeRobot writes them. None of this needs LeRobot."""

import csv
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cbfjax as cj
from cbfjax._cli.arguments import build_parser
from cbfjax._cli.audit import audit
from cbfjax._lerobot.dataset import read_dataset

NAMES = ["pan", "lift"]
SCENARIO = """
version = 1
[system]
kind = "double_integrator"
n = 2
[region]
lower = [-1.5, -1.5]
upper = [1.5, 1.5]
[limits]
inputs = { lower = [-20, -20], upper = [20, 20] }
velocity = { lower = [-2, -2], upper = [2, 2] }
[filter]
rule = "bounded"
dt = 0.01
[body]
radius = 0.1
[[constraints]]
kind = "avoid"
[[obstacles]]
kind = "ball"
centre = [0, 1]
radius = 0.3
[policy]
kind = "hostile"
acceleration = 5
"""
SHARE = (1 - np.cos(2 * np.pi * np.arange(100) / 99))[:, None] / 2
SAFE, PAST_A_LIMIT, INTO_THE_BALL = SHARE * [[30, -20]], SHARE * [[95, 0]], SHARE * [[0, 50]]
JUMP = np.where(np.arange(60)[:, None] < 10, 0.0, [[0, -60]])
GLITCH = np.where(np.arange(100)[:, None] == 50, 5000, SAFE)


def write(root, episodes, version="v3.0", names=None, fps=30, changed=lambda table: table, **info):
    """Version 3 has several episodes in a file, and version 2 has one."""
    names, tables = names or [f"{name}.pos" for name in NAMES], []
    for number, rows in enumerate(episodes):
        kind = pa.list_(pa.float32(), rows.shape[1] if version == "v3.0" else -1)
        frames = np.arange(len(rows))
        columns = {
            "action": pa.array(rows.tolist(), kind),
            "observation.state": pa.array(np.r_[rows[:1], rows[:-1]].tolist(), kind),
            "timestamp": (frames / fps).astype(np.float32),
            "frame_index": frames,
            "episode_index": np.full(len(rows), number),
        }
        tables.append(changed(pa.table(columns)))
    (chunk := root / "data/chunk-000").mkdir(parents=True)
    size, stem = (2, "file-{:03d}") if version == "v3.0" else (1, "episode_{:06d}")
    for first in range(0, len(tables), size):
        table = pa.concat_tables(tables[first : first + size])
        pq.write_table(table, chunk / f"{stem.format(first // size)}.parquet")
    features = {
        key: {"dtype": "float32", "names": names} for key in ("action", "observation.state")
    }
    whole = {"codebase_version": version, "fps": fps, "features": features}
    whole |= {"total_episodes": len(episodes), "total_frames": sum(map(len, episodes))}
    (root / "meta").mkdir()
    (root / "meta/info.json").write_text(json.dumps(whole | info))
    return root


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "arm.toml").write_text(SCENARIO)
    (tmp_path / "joints.toml").write_text("pan = {}\nlift = {}\n")

    def run(dataset, *options, source="arm.toml", units="degrees"):
        words = ["audit", source, dataset, "--units", units, "--joints", "joints.toml", *options]
        return audit(build_parser().parse_args(map(str, words)))

    return run


def test_a_motors_name_stays_text_in_the_table(command, tmp_path):
    (tmp_path / "joints.toml").write_text('"=pan" = {}\nlift = {}\n')
    command(write(tmp_path / "set", [PAST_A_LIMIT], names=["=pan.pos", "lift.pos"]), "--out", "out")
    with (tmp_path / "out/changes.csv").open() as file:
        assert {row["joint"] for row in csv.DictReader(file)} == {"'=pan.pos"}


def test_it_says_what_would_have_changed_where_and_why(command, tmp_path, capsys):
    episodes = [SAFE, PAST_A_LIMIT, INTO_THE_BALL, JUMP, GLITCH]
    assert command(write(tmp_path / "set", episodes), "--out", "found") == 1
    text, found = capsys.readouterr().out, json.loads((tmp_path / "found/audit.json").read_text())
    assert "5 episodes, 460 frames at 30 fps" in text and "10 ms late" in text
    assert "first in episode 4, frame 50: an action far outside its range" in text

    def changes(episode):
        return {
            (one["joint"], one["reason"]): one
            for one in reversed(found["changes"])
            if one["episode"] == episode
        }

    assert not changes(0)
    limit = changes(1)["pan.pos", "limit of pan"]
    beyond = np.flatnonzero(PAST_A_LIMIT[:, 0] > np.degrees(1.5) + 1)
    assert abs(limit["first_frame"] - beyond[0]) <= 1 and abs(limit["last_frame"] - beyond[-1]) <= 1
    assert limit["change"] == pytest.approx(np.degrees(1.5) - 95, abs=0.4)
    assert changes(2)["lift.pos", "Avoid: ball"]["change"] == pytest.approx(
        np.degrees(0.6) - 50, abs=0.5
    )
    assert {reason for _, reason in changes(3)} == {"speed limit", "acceleration limit"}
    assert changes(3)["lift.pos", "acceleration limit"]["first_frame"] == 10

    with (tmp_path / "found/changes.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["episode"] == "2"]
    assert max(float(row["sent"]) for row in rows) < np.degrees(0.6)
    recorded = [INTO_THE_BALL[int(row["frame"]), 1] for row in rows]
    np.testing.assert_allclose([float(row["recorded"]) for row in rows], recorded, rtol=1e-6)


@pytest.mark.slow
def test_a_saved_chunk_filter_plays_the_recording_in_chunks(command, tmp_path, capsys):
    cj.save_filter(cj.ChunkFilter(cj.load_scenario("arm.toml").filter, 30), "chunks.json")
    root = write(tmp_path / "set", [SAFE, PAST_A_LIMIT])
    assert command(root, "--json", source="chunks.json") == 1
    found = json.loads(capsys.readouterr().out)
    assert {one["episode"] for one in found["changes"]} == {1}
    assert next(iter(found["reasons"])) == "limit of pan"
    with pytest.raises(ValueError, match=r"25 fps, but the ChunkFilter's rate is 30"):
        command(write(tmp_path / "slower", [SAFE], fps=25), source="chunks.json")


@pytest.mark.slow
def test_an_unchanged_recording_exits_with_0_and_radians_are_noticed(command, tmp_path, capsys):
    assert command(write(tmp_path / "set", [np.radians(SAFE)], fps=50)) == 0
    text = capsys.readouterr().out
    assert "changed no frame" in text and "If these are radians" in text and "late" not in text


def test_both_versions_read_alike(tmp_path, monkeypatch):
    episodes = [SAFE, JUMP, PAST_A_LIMIT]
    new = read_dataset(write(tmp_path / "new", episodes, changed=lambda table: table[::-1]))
    write(tmp_path / "me/old", episodes, "v2.1", {"motors": NAMES})
    monkeypatch.setenv("HF_LEROBOT_HOME", str(tmp_path))
    old = read_dataset("me/old")
    assert old.action_keys == new.action_keys == ("pan.pos", "lift.pos")
    for rows, *read in zip(episodes, old.episodes, new.episodes, strict=True):
        for one in read:
            np.testing.assert_array_equal(one.actions, rows.astype(np.float32))
    assert [one.number for one in read_dataset("me/old", [2, 0]).episodes] == [0, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(codebase_version="v1.6"), "only v2.0, v2.1, v3.0"),
        (dict(features={}), "no feature 'action'"),
        (dict(names=["pan.pos", "pan.pos"]), "a name twice"),
        (dict(names=["pan.pos"]), "has 2 values of 'action', where meta/info.json names 1"),
        (dict(names=["pan.pos", "elbow.pos"]), "lacks lift.pos. It has elbow.pos"),
        (dict(total_frames=500), "should have 2 episodes and 500 frames"),
        (dict(fps=200), r"design it with dt = 0\.005"),
        (dict(changed=lambda t: t.drop_columns("action")), "lacks the column 'action'"),
        (dict(changed=lambda t: t.take([0, 1, 1, *range(3, len(t))])), "repeats frame 1"),
        (dict(changed=lambda t: t.take([0, *range(2, len(t)), 2])), "lacks frame 1"),
        (dict(changed=lambda t: t.set_column(2, "timestamp", [np.arange(len(t))])), "Check fps"),
    ],
)
def test_a_faulty_data_set_is_refused_with_the_cause(command, tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        command(write(tmp_path / "set", [SAFE, JUMP], **options))


def test_wrong_values_are_refused_with_their_place(command, tmp_path):
    with pytest.raises(ValueError, match=r"Episode 1, frame 50, has nan as pan\.pos of action"):
        command(write(tmp_path / "nan", [SAFE, np.where(GLITCH == 5000, np.nan, SAFE)]))
    with pytest.raises(ValueError, match=r"mistake of units.*'degrees' or 'percent'"):
        command(write(tmp_path / "set", [SAFE]), units="radians")


def test_an_empty_mapping_is_refused(command, tmp_path):
    (tmp_path / "joints.toml").write_text("")
    with pytest.raises(ValueError, match="maps no joint"):
        command(write(tmp_path / "set", [SAFE]))


def test_missing_and_damaged_files_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no meta/info\.json"):
        read_dataset(tmp_path)
    root = write(tmp_path, [SAFE] * 5)
    first, second, third = sorted(root.glob("data/*/*"))
    second.unlink()
    with pytest.raises(ValueError, match=r"holds 3 and 300.*0 to 1, 4"):
        read_dataset(root)
    with pytest.raises(ValueError, match="no episode 2"):
        read_dataset(root, [2])
    assert len(read_dataset(root, [4]).episodes) == 1
    third.write_bytes(third.read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"file-002\.parquet cannot be read"):
        read_dataset(root)
    first.unlink(), third.unlink()
    with pytest.raises(ValueError, match="no files"):
        read_dataset(root)
