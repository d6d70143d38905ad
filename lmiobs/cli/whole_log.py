"""Reads a log whole, for a command that needs all of it at once."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from ..errors import warn
from ..files.access import naming
from ..files.logs.reader import Log, LogReader
from ..files.logs.request import Request
from .messages import say
from .paths import reading_log


def read_whole(files: list[Path], request: Request, *, merge: bool) -> Log:
    """One run, from one file or from several that are merged. It says how the time was read."""
    name = " + ".join(map(str, files))
    with naming(name), ExitStack() as stack:
        streams = [stack.enter_context(reading_log(path)) for path in files]
        named = replace(request, report=lambda text: warn(f"{name}: {text}"))
        reader = LogReader(streams if merge else streams[0], named)
        log = reader.whole()
    say(f"{name}: {reader.describe_time()}")
    return log
