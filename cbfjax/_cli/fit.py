"""`cbfjax fit`."""

import argparse
import sys

from .. import _fit
from .._report.fits import fit_picture


def fit(args: argparse.Namespace) -> int:
    names = "commands", "velocities", "positions", "time", "time_unit", "dt", "smoothing", "drag"
    found = _fit.fit(args.log, **{name: getattr(args, name) for name in names})
    print(found)
    picture = args.picture or args.log.with_name(f"{args.log.stem}.fit.png")
    fit_picture(found).savefig(picture, dpi=110)
    print(f"Wrote {picture}.", file=sys.stderr)
    return 0
