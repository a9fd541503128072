"""An audit as text, as plain data, and as a table with a row for each change."""

import collections
import csv
import io
from typing import NamedTuple

from .._html import Block, Table, as_text
from .._store.runs import csv_text
from .audit import Audit, Change

_SHOWN = 10


class Stretch(NamedTuple):
    """Frames that follow one another, in which one joint was changed for one reason."""

    first: int
    last: int
    largest: Change


def stretches(found: Audit) -> list[Stretch]:
    """The largest first."""
    runs: list[Stretch] = []
    latest: dict[tuple[int, str, str, int], int] = {}
    for one in found.changes:
        kind = one.episode, one.joint, one.reason
        if (place := latest.pop((*kind, one.frame - 1), len(runs))) == len(runs):
            runs.append(Stretch(one.frame, one.frame, one))
        first, _, largest = runs[place]
        runs[place] = Stretch(first, one.frame, one if one.size > largest.size else largest)
        latest[*kind, one.frame] = place
    return sorted(runs, key=lambda run: -run.largest.size)


def as_data(found: Audit) -> dict[str, object]:
    return {
        "episodes": found.episodes,
        "frames": found.frames,
        "fps": found.fps,
        "tolerance": found.tolerance,
        "changed_frames": _frames(found.changes),
        "reasons": {reason: _frames(own) for reason, own in _by_reason(found).items()},
        "changes": [
            {
                "episode": largest.episode,
                "first_frame": first,
                "last_frame": last,
                "joint": largest.joint,
                "reason": largest.reason,
                "change": largest.change,
                "frame": largest.frame,
            }
            for first, last, largest in stretches(found)
        ],
        "not_ok": found.failures,
        "notes": found.notes,
    }


def as_csv(found: Audit) -> str:
    text = io.StringIO()
    named = (
        one._replace(joint=csv_text(one.joint), reason=csv_text(one.reason))
        for one in found.changes
    )
    rows = [Change._fields, *named]
    csv.writer(text, lineterminator="\n").writerows(row[:-1] for row in rows)
    return text.getvalue()


def summary(found: Audit) -> str:
    changed, least = _frames(found.changes), f"by more than {found.tolerance:g} degree or mm"
    blocks: list[Block] = [
        f"{_many(found.episodes, 'episode')}, {_many(found.frames, 'frame')} at {found.fps:g} fps."
    ]
    if not changed:
        blocks.append(f"The filter would have changed no frame {least}.")
    else:
        episodes = _many(len({one.episode for one in found.changes}), "episode")
        blocks.append(
            f"The filter would have changed {_many(changed, 'frame')} "
            f"({100 * changed / found.frames:.3g}%) in {episodes}, {least}."
        )
        blocks += _tables(found)
    for cause, places in found.failures.items():
        blocks.append(
            f"Not ok in {_many(len(places), 'frame')}, first in episode {places[0][0]}, frame "
            f"{places[0][1]}: {cause}."
        )
    return as_text([*blocks, *found.notes])


def _tables(found: Audit) -> list[Block]:
    causes = []
    for reason, own in _by_reason(found).items():
        top = max(own, key=lambda one: one.size)
        where = f"{top.change:+.3g} of {top.joint}, episode {top.episode}, frame {top.frame}"
        causes.append(
            [reason, f"{_frames(own):,}", f"{len({one.episode for one in own}):,}", where]
        )
    runs = stretches(found)
    rows = [
        [f"{top.episode}", f"{first}-{last}", top.joint, f"{top.change:+.3g}", top.reason]
        for first, last, top in runs[:_SHOWN]
    ]
    which = (
        f"The largest {_SHOWN} of {len(runs):,} changes" if len(runs) > _SHOWN else "The changes"
    )
    return [
        Table(["why", "frames", "episodes", "largest"], causes),
        f"{which}, in the data set's units:",
        Table(["episode", "frames", "joint", "change", "why"], rows),
    ]


def _by_reason(found: Audit) -> dict[str, list[Change]]:
    groups = collections.defaultdict(list)
    for one in found.changes:
        groups[one.reason].append(one)
    return dict(sorted(groups.items(), key=lambda item: -_frames(item[1])))


def _frames(changes: list[Change]) -> int:
    return len({(one.episode, one.frame) for one in changes})


def _many(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"
