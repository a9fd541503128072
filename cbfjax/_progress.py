"""The progress bar of long jobs."""

import sys
from typing import Any


def progress_bar(total: int, unit: str, shown: bool, done: int = 0, label: str = "") -> Any:
    from tqdm import tqdm

    # A log file gets a line now and then, and a terminal a moving bar.
    every = 0.2 if sys.stderr.isatty() else 10.0
    return tqdm(
        desc=label, total=total, initial=done, unit=unit, disable=not shown, mininterval=every
    )
