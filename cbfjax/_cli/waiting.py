"""Say what is being compiled, when that takes long enough to wonder."""

import contextlib
import inspect
import sys
import threading
from collections.abc import Iterator

import jax

from .._evaluate.compiling import WAITING

_PATIENCE = 2.0  # seconds
# By the package that asked for it, the innermost first.
_SUBJECTS = {
    "_certify": "the certificate's checks",
    "_design": "the filter's design",
    "_evaluate": "the runs",
    "_export": "the test vectors",
    "_report": "the pictures",
    "_risk": "the search for rare failures",
    "_scenario": "the scenario's filter",
    "_tune": "the runs and their gradient",
}
_COMPILING = "/jax/core/compile/", WAITING  # start the events of tracing, lowering and compiling


@contextlib.contextmanager
def announcing() -> Iterator[None]:
    """Within it, stderr gets one line for each subject that keeps the user waiting."""
    timers: list[threading.Timer | None] = []  # one for each event that is under way
    said: set[str] = set()
    waiter = threading.current_thread()

    def is_awaited(event: str) -> bool:
        return event.startswith(_COMPILING) and threading.current_thread() is waiter

    def say(subject: str) -> None:
        from tqdm import tqdm

        said.add(subject)
        tqdm.write(f"cbfjax: compiling {subject}...", file=sys.stderr)

    def begin(event: str, *_args: object, **_: object) -> None:
        if is_awaited(event):
            is_news = not timers and (subject := _subject()) not in said
            timers.append(timer := threading.Timer(_PATIENCE, say, [subject]) if is_news else None)
            if timer:
                timer.daemon = True
                timer.start()

    def end(event: str, *_args: object, **_: object) -> None:
        if is_awaited(event) and timers and (timer := timers.pop()):
            timer.cancel()

    jax.monitoring.register_scalar_listener(begin)
    jax.monitoring.register_event_duration_secs_listener(end)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(begin)
        jax.monitoring.unregister_event_duration_listener(end)


def _subject() -> str:
    frame = inspect.currentframe()
    while frame:
        top, _, rest = frame.f_globals.get("__name__", "").partition(".")
        if top == "cbfjax" and (subject := _SUBJECTS.get(rest.partition(".")[0])):
            return subject
        frame = frame.f_back
    return "the filter"
