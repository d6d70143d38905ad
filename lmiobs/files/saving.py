"""Saves and loads estimators, in the format that a file's suffix names."""

from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from ..errors import InputError
from ..model.checks import as_choice, as_flag, as_instance
from ..runtime.estimator import Estimator
from ..runtime.observer import Observer
from .access import PathLike, as_path, head_of, naming, read_bytes, require_file_size, write_files
from .c_export.source import PRECISIONS, c_files
from .csv_folder import csv_files
from .estimator_record import from_tree, to_tree
from .formats import json, mat, npz

_CONTAINERS: dict[str, ModuleType] = {".json": json, ".npz": npz, ".mat": mat}
_SIGNATURE = b"written by lmiobs"  # in the first lines of every file of an export


def save(
    estimator: Estimator, path: PathLike, *, precision: str = "double", example: bool = False, force: bool = False
) -> None:
    """Write an estimator to a file, whole or not at all.

    Args:
        estimator: Any estimator.
        path: A .json, .npz or .mat file keeps every bit, and the online state. A .c file, with its .h, runs the
            estimator from its initial state. With no suffix, a fixed-gain observer becomes a folder of CSV files.
        precision: For C, "double" or "float".
        example: For C, also write a main program and a Makefile.
        force: For C, also replace a source, a header or a Makefile that lmiobs did not write.

    Raises:
        InputError: The format cannot hold this estimator, the estimator does not work in float, C source that
            lmiobs did not write is in the way, or the file cannot be written.

    Examples:
        >>> import tempfile, lmiobs
        >>> kalman = lmiobs.design_kalman(lmiobs.System(0.9), lmiobs.Noise(1, 1))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lmiobs.save(kalman, f"{folder}/level.c", precision="float", example=True)
    """
    path = as_path(path)
    require_format([path], precision, example)
    files = contents(as_instance(estimator, "The estimator", Estimator), path, precision, example)  # type: ignore[type-abstract]
    if not as_flag(force, "force"):
        require_own(files, "force=True")
    write_files(files, folders=[] if path in files else [path])


def load(path: PathLike) -> Estimator:
    """Read what `save` wrote, with this release or an earlier one.

    Args:
        path: A .json, .npz or .mat file.

    Returns:
        The estimator, in the online state in which it was saved.

    Raises:
        InputError: The file is damaged, is not a saved estimator, or comes from a newer release.

    Examples:
        >>> import tempfile, lmiobs
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lmiobs.save(lmiobs.design_kalman(lmiobs.System(0.9), lmiobs.Noise(1, 1)), f"{folder}/level.json")
        ...     lmiobs.load(f"{folder}/level.json").kind
        'kalman'
    """
    path = as_path(path)
    with naming(path):
        if (suffix := path.suffix.lower()) not in _CONTAINERS:
            hint = (
                "A design file is read by design_from_file." if suffix == ".toml" else "Give such a file, or a design."
            )
            raise InputError(f"Only .json, .npz and .mat files hold a saved estimator. {hint}")
        return from_bytes(read_bytes(path), suffix)


def to_bytes(estimator: Estimator, suffix: str) -> bytes:
    """The content of a saved file."""
    data = _CONTAINERS[suffix].encode(to_tree(estimator))
    require_file_size(len(data))
    return data


def from_bytes(data: bytes, suffix: str) -> Estimator:
    """The inverse of `to_bytes`."""
    return from_tree(_CONTAINERS[suffix].decode(data))


def require_format(paths: Iterable[Path], precision: str, example: bool = False) -> None:
    """Refuse a suffix that names no format, and a precision that no file would have."""
    suffixes = {_suffix(path): path for path in paths}
    for suffix, path in suffixes.items():
        if suffix not in (*_CONTAINERS, ".c", ""):
            raise InputError(
                f"Cannot tell the format of {path}. End it in .json, .npz, .mat or .c, "
                "or give no suffix for a folder of CSV files."
            )
    if as_choice(precision, "precision", PRECISIONS) != "double" and ".c" not in suffixes:
        raise InputError("Only C source has a precision; the other formats keep every bit.")
    if as_flag(example, "example") and ".c" not in suffixes:
        raise InputError("Only C source comes with an example. Give a name that ends in .c.")


def require_own(paths: Iterable[Path], option: str) -> None:
    """Refuse to replace C source or a Makefile that lmiobs did not write, and name the `option` that allows it."""
    for path in paths:
        is_source = path.suffix.lower() in (".c", ".h") or path.name == "Makefile"
        if is_source and (head := head_of(path)) and _SIGNATURE not in head[:1000].lower():
            raise InputError(
                f"{path} was not written by lmiobs. Choose another name or folder, or replace it with {option}."
            )


def contents(estimator: Estimator, path: Path, precision: str, example: bool = False) -> dict[Path, bytes]:
    """The files that saving to `path` makes."""
    if (suffix := _suffix(path)) in _CONTAINERS:
        return {path: to_bytes(estimator, suffix)}
    if suffix:
        return c_files(estimator, path, precision, example)
    if not isinstance(estimator, Observer):
        remedy = (
            ""
            if estimator.kind in ("mhe", "diagnoser")
            else ", or fix its gain with steady_state (steady = true in a design file)"
        )
        raise InputError(
            "Only a fixed-gain observer can be written as CSV. "
            f"Save this {estimator.kind} estimator as .json, .npz, .mat or .c{remedy}."
        )
    return csv_files(estimator, path)


def _suffix(path: Path) -> str:
    suffix = path.suffix.lower()
    return "" if path.is_dir() and suffix not in (*_CONTAINERS, ".c") else suffix
