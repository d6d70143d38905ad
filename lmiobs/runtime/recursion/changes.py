"""Matrices that come with the samples, as the blocks that the core writes into its plant."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...core.binding import Fields
from ...errors import InputError
from ...model.checks import as_choice, as_floats, as_instance
from ...model.members import LAGGED, PLAIN
from ...model.noise import Noise
from ...model.system import System, as_discrete
from ..estimator import Samples
from .model import Model, Part

_NOISE = ("Q", "R", "S")
_ASYMMETRY = 1e-9  # of a correlation


def each_sample(models: Any, name: str, count: int) -> list[Any] | None:
    """`models` as a list with an entry for each of `count` samples."""
    if models is None:
        return None
    if not isinstance(models, Iterable):
        raise InputError(f"{name} must be a list with an entry for each sample; got {type(models).__name__}.")
    entries = list(models)
    if len(entries) != count:
        raise InputError(f"{name} has {len(entries)} entries, but the log has {count} samples; give one for each.")
    return entries


def as_changes(model: Model, changes: Any, count: int | None, time: int) -> dict[str, Array] | None:
    """`changes` as `(samples, rows, columns)` arrays. `count` is None for one step. `time` is the first's."""
    if changes is None:
        return None
    if not isinstance(changes, Mapping):
        raise InputError('changes must map the names of matrices to arrays, as in {"A": As, "R": Rs}.')
    checked = {}
    for name, value in changes.items():
        _require_changeable(model, as_choice(name, "A key of changes", (*LAGGED, *PLAIN, *_NOISE)))
        array, (rows, columns) = as_floats(value, f"changes[{name!r}]"), _block(model, name, 0)[3:]
        lead = () if count is None else (count,)
        if name in ("Q", "R") and array.shape in (lead, (*lead, rows)):  # a number or a diagonal, as in Noise
            array = np.where(np.eye(rows, dtype=bool), array.reshape(*lead, 1, rows if array.shape != lead else 1), 0)
        is_flat = 1 in (rows, columns) and array.shape in ((*lead, rows * columns), lead * (rows * columns == 1))
        if array.shape != (*lead, rows, columns) and not (is_flat and array.size == np.prod(lead) * rows * columns):
            each = "" if count is None else ": a matrix for each sample"
            raise InputError(f"changes[{name!r}] has shape {array.shape}, but needs {(*lead, rows, columns)}{each}.")
        checked[name] = array.reshape(*(lead or (1,)), rows, columns)
        if name in ("Q", "R"):
            _require_symmetric(checked[name], name, time)
    return checked


def are_plain(changes: dict[str, Any], buffers: dict[Any, Array]) -> bool:
    """Whether one step's changes fit their buffers as they are, so that the core can check all the rest."""
    return all(
        type(matrix) is np.ndarray and matrix.dtype == float and matrix.shape == buffer.shape[1:] and name not in _NOISE
        for (name, matrix), buffer in zip(changes.items(), buffers.values(), strict=True)
    )


def change_fields(model: Model, samples: Samples, history: Array, time: int) -> Fields:
    """The fields of the core's data that give the samples their own matrices. `history` is the ring of inputs."""
    count, changes = len(samples.y), samples.changes or {}
    blocks, versions = {(name, 0): array for name, array in changes.items()}, None
    if samples.systems or samples.noises:
        systems, noises, versions = distinct_models(samples)
        stacks = _system_stacks(model, systems) | _noise_stacks(model, noises)
        unlisted = unlisted_inputs(model, stacks)
        if blocks or unlisted:  # these differ at every sample
            blocks, versions = {key: stack[versions] for key, stack in stacks.items()} | blocks, None
            past = np.vstack([np.roll(history, -time, axis=0), samples.u - model.system.operating_point["u"]])
            for name, lag in unlisted:
                term = blocks.pop((name, lag)) @ past[len(history) - lag :][:count, :, None]
                blocks[f"{name} u", 0] = blocks.get((f"{name} u", 0), 0) + term
        else:
            blocks = stacks
            designed = np.array([system is noise is None for system, noise in zip(systems, noises, strict=True)])
            versions[designed[versions]] = -1
    return {**block_fields(model, blocks), "versions": versions}


def block_fields(model: Model, blocks: Mapping[tuple[str, int], Array]) -> Fields:
    """The fields of the core's data for stacks of matrices, by name and lag."""
    names = "part", "source", "equation", "rows", "columns"
    listed = [dict(zip(names, _block(model, *key), strict=True), values=values) for key, values in blocks.items()]
    return {"changes": listed, "change_count": len(listed)}


def unlisted_inputs(model: Model, blocks: Iterable[tuple[str, int]]) -> list[tuple[str, int]]:
    """The blocks that act on `u` at a lag for which the model has no rows."""
    return [(name, lag) for name, lag in blocks if name in ("B", "D") and lag not in model.lags]


def own_blocks(model: Model, system: Any, noise: Any) -> dict[tuple[str, int], Array]:
    """The matrices of one sample's own plant and noise, by name and lag."""
    blocks = {key: stack[0] for key, stack in _noise_stacks(model, [noise]).items()}
    if system is not None:
        _require_one_plant(model)
        system = as_alike(system, model.system)
        blocks |= {(name, 0): getattr(system, name) for name in PLAIN}
        for name, terms, designed in zip(LAGGED, system.lagged, model.system.lagged, strict=True):
            blocks |= {(name, lag): terms[lag] if lag in terms else 0 * terms[0] for lag in {*terms, *designed}}
    return blocks


def whole_plant(model: Model, plant: Array, covariance: Array) -> Fields:
    """The fields that replace all of one sample's plant, which has the model's rows, in physical units."""
    rows, columns = model.scale.T.shape
    size, everything = len(model.equations.covariance), Part.E | Part.LOADINGS | Part.NOISE_LOADINGS
    blocks = [
        {"values": plant.reshape(columns, rows).T, "part": everything, "rows": rows, "columns": columns},
        {"values": covariance.reshape(size, size), "part": Part.COVARIANCE, "rows": size, "columns": size},
    ]
    return {"changes": blocks, "change_count": len(blocks)}


def distinct_models(samples: Samples) -> tuple[list[Any], list[Any], Any]:
    """The distinct pairs of a plant and a noise among the samples, as two lists, and which pair each sample has."""
    nothing, numbers = [None] * len(samples.y), dict[tuple[int, int], int]()
    systems, noises = samples.systems or nothing, samples.noises or nothing
    versions = np.array(
        [numbers.setdefault(key, len(numbers)) for key in zip(map(id, systems), map(id, noises), strict=True)]
    )
    first = np.unique(versions, return_index=True)[1].tolist()
    return [systems[k] for k in first], [noises[k] for k in first], versions


def bad_matrix(stacks: dict[str, Array] | None, row: int, time: int) -> InputError:
    """The error for a sample whose plant the core has refused."""
    changes = {name: array[row] for name, array in (stacks or {}).items()}
    for name, matrix in changes.items():
        if not np.isfinite(matrix).all():
            return InputError(f"changes[{name!r}] is not finite at sample {time}. Only outputs may be missing.")
    if names := [name for name in _NOISE if name in changes]:
        return InputError(
            f"At sample {time}, with the changed {' and '.join(names)}, [[Q, S], [S', R]] is not positive "
            "semidefinite, so it is not a covariance. Check its variances, and the off-diagonal entries beside them."
        )
    return InputError(
        f"The plant grows past the range of floating point in the step to sample {time}. "
        "Check the unit of the times, or start again after so long a gap."
    )


def as_alike(system: Any, design: System) -> System:
    """A sample's own plant, which keeps the design's sizes and operating point, and stays within its delays."""
    system = as_discrete(system)
    for name in ("E", "Bf", "Dw", "Dv", "inputs"):
        now, then = getattr(system, name), getattr(design, name)
        now, then = ((len(now),), (len(then),)) if name == "inputs" else (now.shape, then.shape)
        if now != then:
            raise InputError(f"This sample's system has {name} of shape {now}, but the design's is {then}.")
    if system.state_delay > design.state_delay or system.input_delay > design.input_delay:
        raise InputError(
            "This sample's system has a longer delay than the design's. "
            "Give the design's plant the longest lag that will occur, if need be with a zero matrix."
        )
    if any(value.tolist() != design.operating_point[key].tolist() for key, value in system.operating_point.items()):
        raise InputError(
            "This sample's system has another operating point than the design's. Make it with system.replace(A=...), "
            "which keeps it; and put a moving offset in an input, or state a Family."
        )
    return system


def _require_one_plant(model: Model) -> None:
    if model.equations.tangents:
        raise InputError("Nonlinear equations cannot have a system for each sample. Make what changes an input.")
    if model.equations.flow or model.equations.family:
        remedy = "Use discretize" if model.equations.flow else "Make what changes a parameter, and pass p"
        raise InputError(f"Only one discrete plant can have a system for each sample. {remedy}.")


def _require_changeable(model: Model, name: str) -> None:
    if model.equations.tangents and name not in _NOISE:
        raise InputError(
            f"The samples of nonlinear equations may change only the noise, not {name}. Make that an input."
        )
    if model.equations.has_white_noise and name != "R":
        raise InputError(f"A log with its own times may change only R, not {name}. Use discretize and changes.")
    if model.equations.family and name not in _NOISE:
        raise InputError(f"The samples of a family may change only the noise, not {name}. Make that a parameter.")


def _block(model: Model, name: str, lag: int) -> tuple[int, int, int, int, int]:
    """A matrix's part, its first source and its first equation, and its shape."""
    system, rows, layout = model.system, model.rows, model.layout
    nw, nv, n, inputs = len(layout.w), len(layout.v), layout.n, len(system.inputs)
    if name in _NOISE:
        v = len(model.equations.covariance) - nv
        return Part.COVARIANCE, *{"Q": (0, 0, nw, nw), "R": (v, v, nv, nv), "S": (v, 0, nw, nv)}[name]
    if name in ("B", "D"):
        part, source, columns = Part.LOADINGS, rows["inputs"] + inputs * model.lags.index(lag), inputs
    else:
        part, source, columns = {
            "": (Part.E, 0, n) if name == "E" else (Part.LOADINGS, rows["states"] + n * (layout.depth - lag), n),
            "f": (Part.LOADINGS, rows["unknowns"], layout.nf),
            "w": (Part.NOISE_LOADINGS, rows["noises"], nw),
            "v": (Part.NOISE_LOADINGS, rows["noises"] + nw, nv),
            " u": (Part.LOADINGS, rows["constant"], 1),
        }[name[1:]]
    equation, height = (model.m, len(system.outputs)) if name[0] in "CD" else (0, model.m)
    return part, source, equation, height, columns


def _system_stacks(model: Model, given: Sequence[Any]) -> dict[tuple[str, int], Array]:
    """Each matrix in which the plants differ from the design's, stacked. Checks are made on the stacks, for speed."""
    design = model.system
    if all(system is None for system in given):
        return {}
    _require_one_plant(model)
    systems = [design, *(design if s is None else s if type(s) is System and s.dt else as_discrete(s) for s in given)]
    columns: dict[tuple[str, int], list[Array]] = {(name, 0): [vars(s)[name] for s in systems] for name in PLAIN}
    for name, terms in zip(LAGGED, zip(*(s.lagged for s in systems), strict=True), strict=True):
        zero = np.zeros_like(terms[0][0])
        columns |= {(name, lag): [each.get(lag, zero) for each in terms] for lag in set().union(*terms)}
    delays = dict.fromkeys("AC", design.state_delay) | dict.fromkeys("BD", design.input_delay)
    try:
        stacks = {key: np.array(column) for key, column in columns.items()}
        points = (np.array([s.operating_point[key] for s in systems]) for key in "xuy")
        if any(lag > delays.get(name, 0) for name, lag in stacks) or any((rows != rows[0]).any() for rows in points):
            raise ValueError
    except ValueError:
        for system in systems:
            as_alike(system, design)  # raises, and names the difference
        raise
    return {key: stack[1:] for key, stack in stacks.items() if key == ("A", 0) or (stack != stack[0]).any()}


def _noise_stacks(model: Model, given: Sequence[Any]) -> dict[tuple[str, int], Array]:
    if all(noise is None for noise in given):
        return {}
    if model.equations.has_white_noise:
        raise InputError('A log with its own times may change only R. Pass it as changes={"R": ...}.')
    design, nw = model.equations.covariance, len(model.layout.w)
    stack = np.array([design if n is None else as_instance(n, "noise", Noise).covariance(model.system) for n in given])
    return {("Q", 0): stack[:, :nw, :nw], ("R", 0): stack[:, nw:, nw:], ("S", 0): stack[:, :nw, nw:]}


def _require_symmetric(stack: Array, name: str, time: int) -> None:
    if not np.array_equal(stack, stack.swapaxes(1, 2)):
        deviations = np.sqrt(np.abs(np.diagonal(stack, axis1=1, axis2=2)))
        with np.errstate(invalid="ignore"):
            skew = np.abs(stack - stack.swapaxes(1, 2)) > _ASYMMETRY * deviations[:, None] * deviations[:, :, None]
        for sample in np.flatnonzero(skew.any(axis=(1, 2)))[:1]:
            raise InputError(f"changes[{name!r}] is not symmetric at sample {time + sample}, so it is no covariance.")
