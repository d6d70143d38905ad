"""Writes a fixed-gain observer as a folder of CSV files, one for each matrix."""

from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..runtime.observer import Observer
from .estimator_record import for_other_programs
from .tables.cells import format_names, format_rows

_OWN_FILES = ("[ABCD].csv", "z0.csv", "start.csv", "update_lag_*.csv", "note.csv")


def csv_files(observer: Observer, folder: Path) -> dict[Path, bytes]:
    """The matrices that the top level of a saved file has, and the names of the signals."""
    if observer.is_scheduled:
        raise InputError(
            "This observer has tables of matrices, which CSV cannot hold. Save it as .json, .npz, .mat or .c."
        )
    system, entries = observer.system, for_other_programs(observer)
    entries |= {"dt": system.dt, "lag": observer.lag, "f_lag": observer.f_lag}
    texts = {}
    if entries.pop("note", None):
        texts["note"] = format_names(
            ["A long delay: only the form with lags is here, in update_lag_*.csv and start.csv."]
        )
        entries |= {f"update_lag_{lag}": matrix for lag, matrix in observer.realisation.update.items()}
        entries["start"] = observer.realisation.start
    for name, value in entries.items():
        texts[name] = format_rows(value if np.ndim(value) == 2 else np.reshape(value, (-1, 1)))
    signals = {"u": system.inputs, "y": system.outputs, "x": system.states, "f": system.unknowns}
    rows = [(f"{letter}{i + 1}", name) for letter, names in signals.items() for i, name in enumerate(names)]
    texts["names"] = b"".join(map(format_names, [("signal", "name"), *rows]))
    contents = {folder / f"{name}.csv": text for name, text in texts.items()}
    if stale := [path.name for pattern in _OWN_FILES for path in folder.glob(pattern) if path not in contents]:
        warn(f"{folder} also holds {', '.join(stale):.200} from another observer. Remove them.")
    return contents
