"""The files that a command reads and writes."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ..design.progress import showing_progress
from ..errors import InputError
from ..files.access import open_binary, write_files, writing
from ..files.design_file import read_design
from ..files.saving import load
from ..model.checks import as_choice
from ..runtime.estimator import Estimator
from .options import STANDARD

_NOT_TEXT = (".mat", ".npz", ".npy", ".json", ".xlsx", ".xls", ".parquet", ".h5", ".gz", ".zip", ".png", ".pdf")


def open_source(path: Path) -> tuple[Callable[[], Estimator], list[Path]]:
    """What gives the estimator of a design file or a saved one, and the files that it comes from."""
    design = read_design(path) if path.suffix.lower() == ".toml" else None

    def make() -> Estimator:
        with showing_progress(f"Building the estimator of {path.name}"):
            return design.estimator() if design else load(path)

    return make, design.sources if design else [path]


@contextmanager
def reading_log(path: Path) -> Iterator[BinaryIO]:
    """The log `path`, or standard input."""
    if path == STANDARD:
        yield sys.stdin.buffer
    else:
        with open_binary(path) as stream:
            yield stream


@contextmanager
def writing_output(path: Path | None, *, live: bool = False) -> Iterator[BinaryIO]:
    """The file `path`, or standard output. A `live` file grows as it is written, and any other appears whole."""
    if path is None or path == STANDARD:
        yield sys.stdout.buffer
    elif path.suffix.lower() in _NOT_TEXT:
        raise InputError(f"{path} would hold plain text, which its suffix hides. Choose another, such as .csv.")
    else:
        with writing(path, whole=not live) as stream:
            yield stream


def require_picture(path: Path | None, new_folder: Path | None = None) -> None:
    """Refuse, before any work, a plot that could not be written."""
    if path is not None:
        as_choice(path.suffix.lower(), "The suffix of a plot", (".png", ".svg", ".pdf", ".jpg", ".eps"))
        if path.parent != new_folder and not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder.")


def picture(draw: Callable[[], Any], path: Path) -> bytes:
    """The content of the file `path` for the figure that `draw` makes, with no need of a screen."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure, content = draw(), io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=120)
    plt.close(figure)
    return content.getvalue()


def write_pictures(*pictures: tuple[Callable[[], Any], Path | None]) -> None:
    """Write each figure that has a path: all of them, or none."""
    write_files({path: picture(draw, path) for draw, path in pictures if path})
