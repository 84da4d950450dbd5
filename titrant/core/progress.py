"""Progress bars for long work. They show only on a terminal, and only after a moment."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

PATIENCE_SECONDS = 0.5


@contextlib.contextmanager
def progress(
    total: float | None, label: str, show: bool | None = None
) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the amount done so far. `show` overrides the terminal test."""
    if not (sys.stderr.isatty() if show is None else show):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bar, began = Progress(console=Console(stderr=True), transient=not show), time.monotonic()
    task = bar.add_task(escape(label), total=total)

    def report(done: float) -> None:
        bar.update(task, completed=done)
        if show or time.monotonic() - began > PATIENCE_SECONDS:
            bar.start()

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()


def tracked(items: Sequence[T], label: str) -> Iterator[T]:
    with progress(len(items), label) as report:
        for done, item in enumerate(items):
            report(done)
            yield item
