"""A progress bar with an estimate of the time left, on a terminal or in a notebook."""

import html
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar, Protocol

_REDRAW_S = 0.3  # in a notebook; work that ends sooner shows no bar, unless one was asked for


class Observer(Protocol):
    """Follows a procedure in place of any bar. Either method may raise, to stop the procedure."""

    def report(self, stage: str, done: int, total: int | None) -> None: ...
    def pause(self, seconds: float) -> None: ...


class Advance(Protocol):
    def __call__(self, note: str, steps: int = 1, /) -> None: ...


_observer: ContextVar[Observer | None] = ContextVar("observer", default=None)


@contextmanager
def observing(observer: Observer) -> Iterator[None]:
    """For the procedures that this thread runs within the block."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def pause(seconds: float) -> None:
    """A procedure's own wait, such as a dwell, which an observer can cut short."""
    (observer.pause if (observer := _observer.get()) else time.sleep)(seconds)


@contextmanager
def progress_bar(
    title: str, total: int, shown: bool | None, done: int = 0, staged: bool = False
) -> Iterator[Advance]:
    """Yields a function to call with a note for each step; or with 0 steps, for news of one.

    `shown=None`: only on a terminal or in a notebook. `staged` work has a few long steps of unequal
    length, so a notebook shows each of them, and no time left.
    """
    if observer := _observer.get():

        def report(note: str, steps: int = 1) -> None:
            nonlocal done
            observer.report(title, done := done + steps, total)

        report("", 0)
        yield report
        return
    if shown is not False and (ipython := _in_notebook()):
        line = _NotebookBar(ipython, title, total, done, staged)
        if shown or staged:
            line.draw("")
        ending = "stopped"
        try:
            yield line.advance
            ending = "done"
        finally:
            if line.is_shown:
                line.draw(ending, is_last=True)
        return
    if not (sys.stderr and sys.stderr.isatty() if shown is None else shown):
        yield lambda note, steps=1: None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn(title),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left  {task.description}", markup=False),
        console=Console(stderr=True),
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda note, steps=1: bar.update(task, advance=steps, description=note)


def _in_notebook() -> Any:
    """The IPython package, if this process is a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython if ipython and hasattr(ipython.get_ipython(), "kernel") else None


class _NotebookBar:
    """All the bars of one cell share one line of its output, so that a loop cannot flood it."""

    _last_line: ClassVar[str] = ""

    def __init__(self, ipython: Any, title: str, total: int, done: int, staged: bool) -> None:
        self._shell, self._title, self._total = ipython.get_ipython(), title, total
        self._done = self._done_before = done
        self._started = self._drawn = time.perf_counter()
        self._staged, self.is_shown = staged, False

    def advance(self, note: str, steps: int = 1) -> None:
        self._done += steps
        if self._staged or time.perf_counter() - self._drawn > _REDRAW_S:
            self.draw(note)

    def draw(self, note: str, is_last: bool = False) -> None:
        self._drawn, self.is_shown = time.perf_counter(), True
        spent_s, steps = self._drawn - self._started, self._done - self._done_before
        parts = [f"{self._done}/{self._total}", note]
        if is_last:
            parts[1] += f" after {spent_s:.1f} s"
        elif steps and not self._staged:
            parts.insert(1, f"{spent_s / steps * max(0, self._total - self._done):.0f} s left")
        text = ", ".join(filter(None, parts))
        bar = f'<progress value="{self._done}" max="{self._total}"></progress>'
        forms = {
            "text/plain": f"{self._title} {text}",
            "text/html": f"{self._title} {bar} {html.escape(text)}",
        }
        request = getattr(self._shell, "parent_header", {}).get("header", {})
        line = f"irsctl-{request.get('msg_id', self._shell.execution_count)}"
        is_new, _NotebookBar._last_line = line != _NotebookBar._last_line, line
        self._shell.display_pub.publish(forms, transient={"display_id": line}, update=not is_new)
