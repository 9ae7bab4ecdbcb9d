"""A progress bar on standard error, with an estimate of the time left."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    title: str, total: int, shown: bool | None, done: int = 0
) -> Iterator[Callable[[str], None]]:
    """Yields a function to call with a note for each step. `shown=None`: only on a terminal."""
    if not (sys.stderr and sys.stderr.isatty() if shown is None else shown):
        yield lambda note: None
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
        yield lambda note: bar.update(task, advance=1, description=note)
