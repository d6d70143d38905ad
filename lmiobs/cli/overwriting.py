"""Keeps a command from writing over what it reads, or over what it could not make again."""

import os
import re
import stat
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files.access import head_of
from ..files.logs.request import Request
from ..files.logs.source import Source
from ..files.tables.cells import format_names
from .options import STANDARD


def require_free(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before any work, to write a file that is read, or one file twice."""
    read = {_identity(spelling) for path in inputs for spelling in (path, Path(os.path.expanduser(path)))}  # noqa: PTH111
    if _redirected() in read:
        raise InputError("Standard output goes to a file that this command reads. Send it to another.")
    written = set()
    for path in outputs:
        if path is None or path == STANDARD or (_real(path).exists() and not _real(path).is_file()):
            continue
        if _identity(path) in read:
            raise InputError(f"{path} is an input of this command, and would be overwritten. Choose another name.")
        if _identity(path) in written:
            raise InputError(f"{path} would be written twice. Give each log and each output a name of its own.")
        written.add(_identity(path))


def require_no_log(outputs: Iterable[Path | None], request: Request, *, merge: bool = False) -> None:
    """Refuse to replace a log of the plant, as `-o *.csv` would. Earlier estimates may be replaced."""
    quiet = replace(request, resample=False, partial=merge, report=lambda message: None)
    for path in outputs:
        if path and path != STANDARD and (head := head_of(path)) and not _are_estimates(head, request):
            try:
                with _real(path).open("rb") as stream:
                    Source(stream, quiet)
            except InputError:
                continue
            raise InputError(
                f"{path} is a log of this plant. Choose another name after -o, or replace it with --force."
            )


def _are_estimates(head: bytes, request: Request) -> bool:
    """Whether the header is that of `lmiobs run`. Where a log could have the same, only estimates have 13 digits."""
    system, (header, _, rows) = request.system, head.partition(b"\n")
    names = (*system.states, *system.unknowns)
    if not re.match(rb"(.*,)?" + re.escape(format_names(names).rstrip()) + rb"(,.*_std\"?)?(,status)?$", header):
        return False
    others = header.count(b",") + 1 - len(names) - header.count(b"_std") - header.endswith(b",status")
    alike = {*request.signals} <= {*names} or any(
        format_names([name])[:-1] == header.split(b",")[0] for name in request.signals
    )
    return others <= 1 and (not alike or re.search(rb"\d{13}", rows) is not None)


def _real(path: Path) -> Path:
    """The file that writing to `path` would replace, even if the way there is through a folder yet to be made."""
    return Path(os.path.realpath(path))


def _redirected() -> Any:
    """The identity of the file that standard output goes to, if it goes to one."""
    with suppress(OSError, ValueError):
        if stat.S_ISREG((status := os.fstat(sys.stdout.fileno())).st_mode):
            return status.st_dev, status.st_ino
    return None


def _identity(path: Path) -> Any:
    """The same for every name of a file, links included."""
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stdin.fileno()) if path == STANDARD else _real(path).stat()
        return status.st_dev, status.st_ino
    return _real(path)
