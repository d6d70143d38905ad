"""Shows what a long design is doing, on a terminal only."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

_PATIENCE = 1.0  # seconds before anything is shown
_steps: ContextVar[list[str]] = ContextVar("steps")


def report(step: str) -> None:
    """Say what the design has turned to."""
    _steps.get([""])[0] = step


@contextmanager
def showing_progress(title: str) -> Iterator[None]:
    """Once the work has taken a while, show a spinner with the time and the latest `report`. It may be nested."""
    with ExitStack() as undo:
        try:
            # A copy of the descriptor, since standard error itself is silenced while a solver runs.
            terminal = os.dup(sys.stderr.fileno()) if sys.stderr.isatty() and _steps.get(None) is None else None
        except (AttributeError, OSError, ValueError):
            terminal = None
        if terminal is not None:
            step, done = [""], threading.Event()
            undo.callback(_steps.reset, _steps.set(step))
            undo.callback(os.close, terminal)
            thread = threading.Thread(target=_show, args=(terminal, title, step, done), daemon=True)
            thread.start()
            undo.callback(thread.join)
            undo.callback(done.set)
        yield


def _show(terminal: int, title: str, step: list[str], done: threading.Event) -> None:
    if done.wait(_PATIENCE):
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with (
        open(terminal, "w", encoding=sys.stderr.encoding, errors="replace", closefd=False) as file,
        Progress(
            *columns, console=Console(file=file), transient=True, redirect_stdout=False, redirect_stderr=False
        ) as bar,
    ):
        task = bar.add_task(title, total=None)
        while not done.wait(0.1):
            bar.update(task, description=f"{title}: {step[0]}" if step[0] else title)
