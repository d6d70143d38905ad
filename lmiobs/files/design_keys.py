"""Checks the tables and keys of a design file against the arguments of the Python interface."""

import inspect
from collections.abc import Callable, Collection, Mapping
from functools import cache
from typing import Any

from ..errors import InputError, suggest
from ..model.checks import as_choice, as_flag
from ..model.nonlinear.equations import Equations
from ..model.system import System
from .access import naming
from .kinds import KINDS, MODELS

TABLES = ("system", *MODELS, "estimator", "simulation", "parameters", "curves")
SAMPLING_KEYS = ("discretize", "tolerance")


@cache
def arguments_of(function: Callable[..., Any]) -> dict[str, bool]:
    """The names that `function` takes, each with whether it must be given."""
    parameters = inspect.signature(function).parameters
    return {name: parameter.default is parameter.empty for name, parameter in parameters.items()}


def require_tables(tables: dict[str, Any]) -> None:
    """Refuse an unknown table, an unknown key of a model, and a file without a plant."""
    for name, table in tables.items():
        if name not in TABLES:
            hint = f"It belongs under [{home}]." if (home := _home(name)) else suggest(name, TABLES)
            raise InputError(f"Unknown {'table' if isinstance(table, dict) else 'key'} {name!r}. {hint}")
        if not isinstance(table, dict):
            raise InputError(f"{name} must be one table, which starts with the line [{name}].")
    if "system" not in tables:
        raise InputError("There is no table [system]. Add one, with the plant's A or its equations.")
    if "equations" in (system := tables["system"]):
        for key in (key for key in system if key in arguments_of(System) and key not in arguments_of(Equations)):
            raise InputError(
                f"[system] has both equations and {key}. State the plant in one way, and take the other out."
            )
        keys = ["equations", *(key for key in arguments_of(Equations) if key != "text")]
        require_keys(system, "system", (*keys, *SAMPLING_KEYS), ["states", "outputs"])
    else:
        require_keys(system, "system", (*arguments_of(System), *SAMPLING_KEYS, "model", "equations"))
    for name, model in MODELS.items():
        require_keys(tables.get(name, {}), name, arguments_of(model))


def require_keys(table: Mapping[str, Any], name: str, known: Collection[str], needed: Collection[str] = ()) -> None:
    """Refuse a key that is not `known`, and the lack of one that is `needed`."""
    for key in table:
        if key not in known:
            home = _home(key) if key.lower() not in map(str.lower, known) else None
            hint = suggest(key, known) if home in (None, name) else f"It belongs under [{home}]."
            raise InputError(f"[{name}] has the unknown key {key!r}. {hint}")
    for key in needed:
        if key not in table:
            raise InputError(f"[{name}] needs the key {key}.")


def built(model: Callable[..., Any], table: dict[str, Any], name: str, *own_keys: str) -> Any:
    """`model`, called with the keys of `table` other than its `own_keys`."""
    takes = arguments_of(model)
    require_keys(table, name, (*takes, *own_keys), [key for key in takes if takes[key]])
    with naming(f"[{name}]"):
        return model(**{key: value for key, value in table.items() if key in takes})


def check_settings(table: dict[str, Any], models: Collection[str]) -> None:
    """Check the table [estimator] against the design function of its kind."""
    if "kind" not in table:
        require_keys(table, "estimator", ("kind", *filter(_home, table)))
        raise InputError(f"[estimator] needs the key kind: {', '.join(KINDS)}.")
    kind = as_choice(table["kind"], "kind", KINDS)
    takes = arguments_of(KINDS[kind])
    for key in table:
        if key not in takes and (others := [other for other in KINDS if key in arguments_of(KINDS[other])]):
            raise InputError(
                f'[estimator] has {key}, which kind = "{kind}" does not take; it is for {", ".join(others)}.'
            )
    require_keys(table, "estimator", ("kind", "steady", *(key for key in takes if key not in (*TABLES, "plant"))))
    as_flag(table.get("steady", False), "steady")
    for key, needed in takes.items():
        if needed and key not in (*table, *models, "system", "plant"):
            raise InputError(f'kind = "{kind}" needs {f"a table [{key}]" if key in MODELS else f"the key {key}"}.')


def _home(key: str) -> str | None:
    """The table in which `key` belongs."""
    owners = [("system", System), *MODELS.items(), *(("estimator", design) for design in KINDS.values())]
    homes = {name: table for table, owner in reversed(owners) for name in arguments_of(owner) if name not in TABLES}
    return (
        homes
        | dict.fromkeys((*SAMPLING_KEYS, "equations", "ranges", "angles"), "system")
        | {"kind": "estimator", "steady": "estimator"}
    ).get(key)
