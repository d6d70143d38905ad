"""Opens files: failures name the file, sizes are limited, and a write happens whole or not at all."""

import importlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from ..errors import InputError, LmiobsError
from ..limits import MAX_FILE_BYTES, require_within

PathLike: TypeAlias = str | os.PathLike[str]
_HEAD = 2**16  # bytes
_drafts: set[Path] = set()


def as_path(path: Any) -> Path:
    """`path`, with a leading `~` expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f"A file's name is needed; got {path!r:.60}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib raises on a name such as ~draft.csv)


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put `place` before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Call the file damaged if its parser fails, which parsers do with errors of every type."""
    try:
        yield
    except LmiobsError:
        raise
    except Exception as error:
        raise InputError(
            f"The file is damaged, or is not {what} ({str(error) or type(error).__name__:.120})."
        ) from None


def extra_module(name: str, extra: str, what: str, otherwise: str) -> Any:
    """The library that reads `what`, or an error that names the `extra` which brings it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"Reading {what} needs the extra [{extra}]: pip install 'lmiobs[{extra}]'. {otherwise}"
        ) from None


def open_binary(path: Path) -> BinaryIO:
    """Open a file for reading."""
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read the file: {error.strerror}.") from None


def read_bytes(path: Path) -> bytes:
    """The whole of a model, design or estimator file."""
    with open_binary(path) as stream:
        require_file_size(size := os.fstat(stream.fileno()).st_size)
        data = stream.read(size or MAX_FILE_BYTES + 1)  # a pipe has no size
    require_file_size(len(data))
    if not data:
        raise InputError("The file is empty.")
    return data


def head_of(path: Path) -> bytes:
    """The start of the regular file that writing to `path` would replace, if there is one."""
    real = Path(os.path.realpath(path))
    with suppress(OSError):
        if real.is_file():
            with real.open("rb") as stream:
                return stream.read(_HEAD)
    return b""


def require_file_size(size: int) -> None:
    """Refuse a file that is, or unpacks to, more than the limit."""
    require_within(size, MAX_FILE_BYTES, "The file's unpacked size in bytes", "Save only the matrices that are needed.")


@contextmanager
def writing(path: Path, *, whole: bool = True) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` only once the block has ended well, if it must be `whole`."""
    try:
        if not whole or (path.exists() and not path.is_file()):  # a device or a pipe must not be replaced
            with path.open("wb") as stream:
                yield stream
        else:
            yield from _replacing(Path(os.path.realpath(path)))
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _replacing(target: Path) -> Iterator[BinaryIO]:
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    _drafts.add(draft)
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()
        _drafts.discard(draft)


def remove_drafts() -> None:
    """Remove the files being written, in a process that is about to be ended."""
    for draft in list(_drafts):
        draft.unlink(missing_ok=True)


def write_files(contents: dict[Path, bytes], folders: Iterable[Path] = ()) -> None:
    """Write files that belong together, making `folders` first. None is replaced until all have been written."""
    for folder in folders:
        make_folder(folder)
    with ExitStack() as stack:
        for path, content in contents.items():
            stream = stack.enter_context(writing(path))
            stream.write(content)
            stream.flush()


def make_folder(path: Path) -> None:
    """Make the folder `path`, unless it is there."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path}: {error.strerror}.") from None
