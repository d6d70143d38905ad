"""What a saved estimator holds, whatever its container."""

import json
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..runtime.estimator import Estimator
from ..runtime.observer import Observer
from .access import naming, parsing
from .kinds import KINDS, MODELS
from .older_formats import checksum_in
from .plant_record import plant_from_record, plant_record
from .records import checksum, join, split

FORMAT, VERSION = "lmiobs estimator", 3
_MAX_DELAY_FREE = 1_000  # the order past which delays are not written out as states


def to_tree(estimator: Estimator) -> dict[str, Any]:
    """Everything about `estimator`, as a tree of arrays and text."""
    state = {
        key: json.dumps(value) if isinstance(value, dict) else np.array(value)
        for key, value in estimator.get_state().items()
        if key != "kind"
    }
    record = {"kind": estimator.kind, "dt": estimator.system.dt, "lag": estimator.lag, "f_lag": estimator.f_lag}
    if isinstance(estimator, Observer):
        record |= for_other_programs(estimator) | estimator.record()
    else:
        design = estimator._design  # type: ignore[attr-defined]
        record["design"] = {
            key: value.arguments() if key in MODELS and value else value for key, value in design.items()
        }
    record |= plant_record(estimator) | {"state": state}
    tree, layout = split(record)
    header = {"format": FORMAT, "format_version": np.array(VERSION)}
    return header | tree | {"checksum": checksum(record), "layout": json.dumps(layout)}


def from_tree(tree: Any) -> Estimator:
    """The estimator again, in the online state in which it was saved."""
    if not isinstance(tree, dict) or not isinstance(tree.get("format"), str) or tree["format"] != FORMAT:
        raise InputError(
            "The file is not an estimator that lmiobs saved, or is damaged. Make one with `lmiobs design`."
        )
    with parsing("a saved estimator"):
        if (version := join(tree.get("format_version"), "float", "/format_version")) > VERSION:
            raise InputError(
                f"The file has the newer format version {version:g}, and this lmiobs reads up to version {VERSION}. "
                "Upgrade lmiobs."
            )
        if version not in range(1, VERSION + 1):
            raise ValueError(f"there is no format version {version:g}")
        record = join(tree, json.loads(join(tree.get("layout"), "text", "/layout")))
        with naming("The file is damaged"):
            estimator = _rebuilt(record)
        if checksum_in(version, record) != tree.get("checksum"):
            warn("The saved estimator has been edited or damaged, so its parts may disagree. Design it again.")
    return estimator


def for_other_programs(observer: Observer) -> dict[str, Any]:
    """What replays an observer without lmiobs."""
    entries: dict[str, Any] = {}
    if not observer.is_scheduled:  # tables are no one state-space model
        if (order := observer.delay_free_order()) <= max(_MAX_DELAY_FREE, observer.order):
            entries = dict(zip("ABCD", observer.state_space(), strict=True)) | {"z0": observer.z0()}
        else:
            entries["note"] = (
                f"A, B, C, D and z0 would have order {order}; only the form with lags is here, in recursion."
            )
    return entries | {f"{name}_op": observer.system.operating_point[name] for name in "uyx"} | {"K": observer.gain}


def _rebuilt(record: dict[str, Any]) -> Estimator:
    system: Any = plant_from_record(record)
    kind = record["kind"]
    if kind not in KINDS:
        raise ValueError(f"no estimator is of the kind {kind!r}")
    estimator: Estimator
    if kind == "observer":
        estimator = Observer.from_record(system, record)
        for name, value in for_other_programs(estimator).items():
            if name != "note" and name in record and not np.array_equal(record[name], value):
                raise ValueError(f"{name} does not agree with the rest of the file")
    else:
        design = {
            key: MODELS[key](**value) if key in MODELS and value is not None else value
            for key, value in record["design"].items()
        }
        estimator = KINDS[kind](system, **design)
    state = {key: json.loads(value) if isinstance(value, str) else value for key, value in record["state"].items()}
    estimator.set_state(state | {"kind": kind})
    return estimator
