"""Reads one matrix from a file."""

import io
import re
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggest
from ..limits import MAX_SIZE, require_within
from ..model.checks import as_array, as_choice
from ..model.system import System
from .access import PathLike, as_path, naming, parsing, read_bytes
from .formats import mat_objects, npz
from .tables.cells import is_remark, separator_of, split, trimmed
from .tables.lines import as_unicode, read_lines
from .tables.numbers import Column, NumberReader, is_missing, looks_numeric

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
SUFFIXES = (".mat", ".npz", ".npy", ".mtx", ".mm", *TABLE_SUFFIXES)


def read_matrix(path: PathLike, name: str | None = None) -> Array:
    """A dense float64 matrix from a .mat, .npz, .npy, Matrix Market or CSV file.

    Args:
        path: The file.
        name: The variable of a .mat or .npz file that has several. `"plant.A"` is a field of a struct or of an `ss`.

    Returns:
        A two-dimensional array.

    Raises:
        InputError: The file is damaged, too large, or has no such matrix.

    Examples:
        >>> import lmiobs, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := pathlib.Path(folder) / "A.csv").write_text("1;0,5")
        ...     lmiobs.read_matrix(path).tolist()
        [[1.0, 0.5]]
    """
    path = as_path(path)
    with naming(path):
        suffix = as_choice(path.suffix.lower(), "The suffix of a matrix file", SUFFIXES)
        if not isinstance(name, str | None):
            raise InputError(f"The name of a matrix must be text; got {name!r:.60}.")
        data = read_bytes(path)
        if suffix == ".mat":  # the other variables are read only to say what there is to choose from
            value = _variable(
                mat_objects.decode(data, name and name.partition(".")[0]) or mat_objects.decode(data), name
            )
        elif suffix == ".npz":
            value = _variable(_npz_variables(data), name)
        elif name is not None:
            raise InputError(f"Such a file holds one matrix, so leave out the name {name!r}.")
        elif suffix == ".npy":
            value = npz.decode_array(data)
        else:
            value = _matrix_market(data) if suffix in (".mtx", ".mm") or data.startswith(b"%%Matrix") else _table(data)
        if value is None:
            raise InputError(f"{name or 'Its content'} is an object, not a matrix. {_SAVE_MATRICES}")
        return np.array(as_array(value, name or "The matrix", infinite=True))


def read_system(path: PathLike, name: str | None = None) -> System:
    """The plant in a .mat file: a MATLAB `ss` object, with its sample time, names and delays.

    Args:
        path: The file. Objects need the extra `matlab`.
        name: The variable, if the file has several models.

    Returns:
        The `System`, which is continuous if the model is.

    Raises:
        InputError: The file has no such model, or the model has internal delays.

    Examples:
        >>> import lmiobs, pathlib, scipy.io, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder) / "plant.mat"
        ...     scipy.io.savemat(path, {"sys": {"A": 0.5, "B": 1, "C": 1, "D": 0, "Ts": 0.1}})
        ...     lmiobs.read_system(path).dt
        0.1
    """
    path = as_path(path)
    with naming(path):
        return System(**mat_objects.system_arguments(mat_objects.decode(read_bytes(path)), name))


_SAVE_MATRICES = "An ss needs the extra lmiobs[matlab]. Or save plain matrices: [A, B, C, D, E] = dssdata(sys)."


def _variable(variables: dict[str, Any], name: str | None) -> Any:
    named = {path.replace("/", "."): value for path, value in npz.leaves(variables)}
    if name is None and len(named) == 1:
        return next(iter(named.values()))
    if name in named:
        return named[name]
    if not named or any(value is None for value in named.values()):
        held = ", ".join(key for key, value in named.items() if value is not None) or "none"
        raise InputError(
            f"It has no matrix {name or 'at all'}, and its objects cannot be read (matrices: {held}). {_SAVE_MATRICES}"
        )
    if name is None:
        raise InputError(f"It holds several matrices, so name one of them: {', '.join(named):.200}.")
    fields = [key for key in named if key.endswith(f".{name}") or key.startswith(f"{name}.")]
    raise InputError(f"It has no matrix {name!r}. {suggest('' if fields else name, fields or named):.200}")


def _npz_variables(data: bytes) -> dict[str, Any]:
    """The arrays of an archive, or the one matrix that `scipy.sparse.save_npz` spread over several."""
    from scipy.sparse import load_npz

    variables = npz.decode(data)
    if not {"format", "shape", "data"} <= set(variables):
        return variables
    with parsing("a sparse matrix"):
        _require_shape(*variables["shape"])
        matrix = load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return {"matrix": matrix}


def _matrix_market(data: bytes) -> Any:
    from scipy.io import mminfo, mmread

    data = as_unicode(data).encode("ascii", "replace")
    with parsing("a Matrix Market file"):
        rows, columns, entries, _, _, symmetry = mminfo(io.BytesIO(data))
        _require_shape(rows, columns)
        if entries > 2 * len(data) or (symmetry != "general" and rows != columns):
            raise ValueError("its entries do not fit its size")
        if stray := re.search(rb"(?m)^(?!\s*%).*[^\d\s.eE+\-].*", data):  # SciPy would read 1,5 as 1
            raise ValueError(f"{stray[0].decode()!r} is not a line of numbers")
        return mmread(io.BytesIO(data)) if rows and columns else np.zeros((rows, columns))


def _table(data: bytes) -> Array:
    """Rows of numbers, below any titles and beside any labels."""
    lines = [line for block in read_lines(io.BytesIO(data)) for line in zip(*block, strict=True)]
    lines = [(number, text) for number, text in lines if text.strip(' \t,;|"') and not is_remark(text)]
    numeric = (text for _, text in lines if any(map(looks_numeric, split(text, separator_of(text)))))
    separator = separator_of(next(numeric, ""))
    _require_shape(len(lines) - 1, 0)
    rows = [(number, trimmed(split(text, separator))) for number, text in lines]
    while rows and not any(map(looks_numeric, rows[0][1])):
        del rows[0]
    if not rows:
        raise InputError("The file has no row of numbers.")
    numbers, width = [number for number, _ in rows], len(rows[0][1])
    _require_shape(len(rows), width - 1)
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(f"Line {number} has {len(cells)} cells, but line {numbers[0]} has {width}.")
    columns = [Column(str(i + 1), [cells[i] for _, cells in rows], numbers) for i in range(width)]
    if all(
        re.match(r"\s*[^\W\d]", cell) and not looks_numeric(cell) and not is_missing(cell) for cell in columns[0].cells
    ):
        del columns[0]
    values = NumberReader(separator).read(columns)
    if np.isnan(values).any():
        row, index = np.argwhere(np.isnan(values))[0]
        raise columns[index].fault(row, "is missing. A matrix needs every entry, and no index column.")
    return values


def _require_shape(rows: int, columns: int) -> None:
    require_within(max(rows, columns), MAX_SIZE, "The size of the matrix", "Reduce the model first.")
