"""The pictures and the report of `cbfjax run`."""

import shlex

from .._certify import certify
from .._evaluate import Evaluation
from .._evaluate.launcher import Launcher, runs_around
from .._report import animation, pictures
from .._report.case import case
from .._report.sections import Entry
from . import hosts
from .invocation import Invocation

_FRAMES = 150


def illustrate(
    call: Invocation,
    launchers: tuple[Launcher, Launcher],
    result: Evaluation,
    unfiltered: Evaluation,
) -> None:
    scenario, worst = call.scenario, result.worst[0].index
    with_filter, without = runs_around(worst, *launchers)
    if not hosts.is_leader():
        return
    filt, labels = scenario.filter, scenario._labels
    paths = pictures.paths_picture(filt, with_filter, without, scenario._axes, labels)
    call.write("paths.png", paths)
    if (arm := pictures.body_picture(filt, with_filter[0])) is not None:
        call.write("body.png", arm)
    if call.args.animate:
        axes = scenario._axes if arm is None else None  # an arm is shown in its workspace
        call.write("animation.gif", animation.as_gif(with_filter[0], filt, axes, _FRAMES, labels))
    if call.args.out is not None:
        certificate = certify(
            scenario.setpoints or scenario.filter, given=scenario.options.get("given")
        )
        entry = Entry(result, certificate, with_filter[0], paths, arm, None, unfiltered, labels)
        name, flags = shlex.quote(call.args.scenario), call.flags(result._job)
        repeat = [
            ("all runs", f"cbfjax run {name} {flags}"),
            ("the worst run", f"cbfjax replay {name} {worst} {flags}"),
            ("scenario digest", scenario._fingerprint),
        ]
        call.write("report.html", case(scenario.name, {"": entry}, None, repeat, [scenario._text]))
