"""Design files, whose tables are the arguments of the Python interface."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..arrays import Array
from ..design.steady import steady_state
from ..errors import InputError, suggest, warn
from ..model.bounds import SIGNALS, Bounds
from ..model.checks import as_choice, as_flag
from ..model.noise import as_prior
from ..model.system import System
from ..runtime.estimator import Estimator
from .access import PathLike, as_path, naming
from .design_tables import read_tables
from .kinds import KINDS, MODELS

_TABLES = ("system", *MODELS, "estimator", "simulation")


@dataclass(frozen=True)
class Design:
    """What a design file states."""

    path: Path
    system: System
    models: dict[str, Any]  # its noise, bounds and uncertainty, where it has them
    settings: dict[str, Any] | None  # the table [estimator]
    simulation: dict[str, Any]
    sources: list[Path]  # every file that was read

    def estimator(self) -> Estimator:
        """Design the estimator."""
        with naming(self.path):
            if self.settings is None:
                raise InputError(f"There is no table [estimator]. Add one, with a kind: {', '.join(KINDS)}.")
            arguments = dict(self.settings)
            kind, steady = arguments.pop("kind"), arguments.pop("steady", False)
            takes = _parameters(KINDS[kind])
            for name, model in self.models.items():
                if name in takes:
                    arguments[name] = model
                else:
                    users = " or ".join(f'"{other}"' for other in KINDS if name in _parameters(KINDS[other]))
                    warn(f'{self.path}: [{name}] has no effect on kind = "{kind}"; only {users} respects it.')
            estimator = KINDS[kind](self.system, **arguments)
            return steady_state(estimator) if steady else estimator


def design_from_file(path: PathLike) -> Estimator:
    """Design the estimator that a TOML design file describes."""
    return read_design(as_path(path)).estimator()


def read_design(path: Path) -> Design:
    """Read and check a design file, without designing anything."""
    with naming(path):
        tables, sources = read_tables(path)
        _require_tables(tables)
        system = _system(tables["system"])
        models = {name: _built(model, tables[name], name) for name, model in MODELS.items() if name in tables}
        if "noise" in models:
            with naming("[noise]"):
                models["noise"].covariance(system)
        if "uncertainty" in models:
            with naming("[uncertainty]"):
                models["uncertainty"]._factors(system)
        if "bounds" in models:
            with naming("[bounds]"):
                bound_ranges(models["bounds"], system)
        if "estimator" in tables:
            _check_settings(settings := tables["estimator"], models)
            with naming("[estimator]"):
                as_prior(system, settings.get("x0"), settings.get("P0"))
        _require_keys(simulation := tables.get("simulation", {}), "simulation", ("x0", "u", "f", "delta"))
    return Design(path, system, models, tables.get("estimator"), simulation, [path, *sources])


def bound_ranges(bounds: Bounds, system: System) -> dict[str, Array]:
    """For each of `x`, `w`, `v` and `f`, its low bounds above its high ones."""
    sizes = len(system.states), system.Bw.shape[1], system.Dv.shape[1], len(system.unknowns)
    return {name: bounds._range(name, size) for name, size in zip(SIGNALS, sizes, strict=True)}


def _parameters(function: Callable[..., Any]) -> dict[str, bool]:
    """The names that `function` takes, each with whether it must be given."""
    parameters = inspect.signature(function).parameters
    return {name: parameter.default is parameter.empty for name, parameter in parameters.items()}


def _home(key: str) -> str | None:
    """The table in which `key` belongs."""
    owners = [("system", System), *MODELS.items(), *(("estimator", design) for design in KINDS.values())]
    homes = {name: table for table, owner in reversed(owners) for name in _parameters(owner) if name not in _TABLES}
    return (homes | {"discretize": "system", "kind": "estimator", "steady": "estimator"}).get(key)


def _require_tables(tables: dict[str, Any]) -> None:
    for name, table in tables.items():
        if name not in _TABLES:
            hint = f"It belongs under [{home}]." if (home := _home(name)) else suggest(name, _TABLES)
            raise InputError(f"Unknown {'table' if isinstance(table, dict) else 'key'} {name!r}. {hint}")
        if not isinstance(table, dict):
            raise InputError(f"{name} must be one table, which starts with the line [{name}].")
    if "system" not in tables:
        raise InputError("There is no table [system]. Add one, with the plant's A at least.")


def _require_keys(table: Mapping[str, Any], name: str, known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            home = _home(key) if key.lower() not in map(str.lower, known) else None
            hint = suggest(key, known) if home in (None, name) else f"It belongs under [{home}]."
            raise InputError(f"[{name}] has the unknown key {key!r}. {hint}")


def _built(model: Callable[..., Any], table: dict[str, Any], name: str, *own_keys: str) -> Any:
    takes = _parameters(model)
    _require_keys(table, name, (*takes, *own_keys))
    for key in takes:
        if takes[key] and key not in table:
            raise InputError(f"[{name}] needs the key {key}.")
    with naming(f"[{name}]"):
        return model(**{key: value for key, value in table.items() if key in takes})


def _system(table: dict[str, Any]) -> System:
    system = _built(System, table, "system", "discretize")
    if "discretize" not in table:
        return system
    if system.dt != 0:
        raise InputError("[system] has discretize, which is for a continuous plant. Add dt = 0, or take it out.")
    with naming("[system]"):
        return system.discretize(table["discretize"])


def _check_settings(table: dict[str, Any], models: dict[str, Any]) -> None:
    if "kind" not in table:
        _require_keys(table, "estimator", ("kind", *filter(_home, table)))
        raise InputError(f"[estimator] needs the key kind: {', '.join(KINDS)}.")
    kind = as_choice(table["kind"], "kind", KINDS)
    takes = _parameters(KINDS[kind])
    for key in table:
        if key not in takes and (others := [other for other in KINDS if key in _parameters(KINDS[other])]):
            raise InputError(
                f'[estimator] has {key}, which kind = "{kind}" does not take; it is for {", ".join(others)}.'
            )
    _require_keys(table, "estimator", ("kind", "steady", *(key for key in takes if key not in _TABLES)))
    as_flag(table.get("steady", False), "steady")
    for key, needed in takes.items():
        if needed and key not in (*table, *models, "system"):
            raise InputError(f'kind = "{kind}" needs {f"a table [{key}]" if key in MODELS else f"the key {key}"}.')
