"""What commands tell the user on standard error: notes, warnings, errors and progress."""

import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import typer

from ..errors import InputError, LmiobsError, LmiobsWarning

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def say(message: str) -> None:
    """One message. Names from files cannot carry terminal codes into it."""
    shown = "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in message)
    print(shown, file=sys.stderr, flush=True)


def failure(error: Exception) -> tuple[int, str]:
    """The exit status and the message for an error."""
    if isinstance(error, LmiobsError):
        return 2 if isinstance(error, InputError) else 1, f"error: {error}"
    if isinstance(error, OSError | MemoryError):
        return 2, f"error: {getattr(error, 'strerror', None) or str(error) or 'Out of memory'}."
    if os.environ.get("LMIOBS_DEBUG"):
        raise error
    return 1, f"error: lmiobs has a fault ({type(error).__name__}: {error}). Set LMIOBS_DEBUG=1 to see where."


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with warnings as single lines, and errors as a message and an exit status."""

    @functools.wraps(command)
    def guarded_command(**arguments: Any) -> None:
        try:
            with warnings.catch_warnings(), warnings_to(say):
                command(**arguments)
                sys.stdout.flush()
        except typer.Exit:
            raise
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains as it exits
            raise typer.Exit(0) from None
        except KeyboardInterrupt:
            say("interrupted")
            raise typer.Exit(130) from None
        except Exception as error:
            status, message = failure(error)
            say(message)
            raise typer.Exit(status) from None

    return guarded_command


@contextmanager
def warnings_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Pass this thread's warnings to `listener`, each once. A Dask worker runs several logs in one process."""
    if not isinstance(warnings.showwarning, _Router):
        warnings.showwarning = _Router(warnings.showwarning)
    warnings.simplefilter("always", LmiobsWarning)
    token = _listener.set(functools.lru_cache(maxsize=256)(listener))
    try:
        yield
    finally:
        _listener.reset(token)


class _Router:
    """Shows a warning to the listener of its thread, or as before if there is none."""

    def __init__(self, original: Callable[..., None]) -> None:
        self._original = original

    def __call__(self, message: Any, *details: Any, **more: Any) -> None:
        if listener := _listener.get():
            listener(f"warning: {' '.join(str(message).split())}")
        else:
            self._original(message, *details, **more)


@contextmanager
def progress(description: str, total: float, *, wanted: bool = True) -> Iterator[Callable[[float], Any]]:
    """Show a bar, on a terminal only. Gives a function that takes how much of `total` is done."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as display:
        task = display.add_task(description, total=total)
        yield lambda done: display.update(task, completed=done)
