"""The plant of each member of the bank: with its disturbances, and with one fault as a further unknown input."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ...errors import InputError, suggest
from ...linalg.lagged import Lagged, delayed
from ...model.family import Family
from ...model.joint import joined
from ...model.nonlinear.equations import Equations
from ...model.plants import AnyPlant
from ...model.system import System


class Effect(NamedTuple):
    """How a signal enters the state equations and the outputs: a column for each lag."""

    states: Lagged
    outputs: Lagged


def as_faults(faults: Any, system: System) -> list[str]:
    """The names of the faults that a user gave."""
    names = [faults] if isinstance(faults, str) else faults
    if not isinstance(names, Sequence | np.ndarray) or not len(names) or not all(isinstance(n, str) for n in names):
        raise InputError("faults is a list of names: of unknown inputs, of inputs (actuators) or of outputs (sensors).")
    signals = (*system.unknowns, *system.inputs, *system.outputs)
    for i, name in enumerate(names):
        if name not in signals:
            raise InputError(f"The fault {name!r} is no unknown input, input or output. {suggest(name, signals)}")
        if signals.count(name) > 1:
            raise InputError(f"The fault {name!r} names both an unknown input and another signal. Rename one of them.")
        if name in names[:i]:
            raise InputError(f"faults names {name!r} twice.")
    return [str(name) for name in names]


def effect_of(system: System, fault: str) -> Effect:
    """The effect of an unknown input, or of an addition to an input or to an output."""
    if fault in system.unknowns:
        place = [system.unknowns.index(fault)]
        return Effect({0: system.Bf[:, place]}, {0: system.Df[:, place]})
    if fault in system.inputs:
        place, (_, B, _, D) = [system.inputs.index(fault)], system.lagged
        return Effect(*(joined([{lag: M[:, place] for lag, M in terms.items()}], axis=0) for terms in (B, D)))
    return Effect({0: np.zeros((len(system.E), 1))}, {0: np.eye(len(system.outputs))[:, [system.outputs.index(fault)]]})


def with_fault(plant: AnyPlant, faults: Collection[str], fault: str | None) -> AnyPlant:
    """The plant without the `faults`, but for one `fault`, which becomes its last unknown input.

    It may have one more state than the plant, after the others.
    """
    if isinstance(plant, Equations):
        return _equations_with(plant, faults, fault)
    if isinstance(plant, System):
        return _systems_with([plant], faults, fault, [])[0]
    members = _systems_with(plant.members, faults, fault, plant.curve_arguments)
    return Family(members, parameters=plant.parameters, curves=plant.curves)


def _systems_with(
    systems: Sequence[System], faults: Collection[str], fault: str | None, arguments: list[int]
) -> list[System]:
    """`arguments` are the outputs that feed curves."""
    kept = [i for i, name in enumerate(systems[0].unknowns) if name not in faults]
    names = [systems[0].unknowns[i] for i in kept]
    healthy = [system.replace(Bf=system.Bf[:, kept], Df=system.Df[:, kept], unknowns=names) for system in systems]
    if fault is None:
        return healthy
    effects = [effect_of(system, fault) for system in systems]
    acting = sorted({lag for effect in effects for terms in effect for lag, M in terms.items() if M.any()}) or [0]
    # A fault of any shape is still one if it comes later, so the delay that all of its effects share is left out.
    effects = [Effect(*(_advanced(terms, acting[0]) for terms in effect)) for effect in effects]
    # An unknown input has no lags, and cannot feed a curve. A state that it sets anew each sample can do both.
    needs_state = len(acting) > 1 or any(effect.outputs[0][arguments].any() for effect in effects)
    add = _through_a_state if needs_state else _directly
    name = _unused(fault, {*systems[0].states, *names})
    return [add(system, effect, name) for system, effect in zip(healthy, effects, strict=True)]


def _advanced(terms: Lagged, samples: int) -> Lagged:
    moved = {lag: matrix for lag, matrix in delayed(terms, -samples).items() if lag >= 0}
    return {0: 0 * terms[0]} | moved


def _directly(system: System, effect: Effect, name: str) -> System:
    Bf, Df = np.hstack([system.Bf, effect.states[0]]), np.hstack([system.Df, effect.outputs[0]])
    return system.replace(Bf=Bf, Df=Df, unknowns=[*system.unknowns, name])


def _through_a_state(system: System, effect: Effect, name: str) -> System:
    def taller(terms: Lagged) -> Lagged:
        return {lag: np.pad(matrix, ((0, 1), (0, 0))) for lag, matrix in terms.items()}

    A, B, C, _ = system.lagged
    return system.replace(
        E=scipy.linalg.block_diag(system.E, 1.0),
        A=taller(joined([A, effect.states], axis=1)),
        B=taller(B),
        C=joined([C, effect.outputs], axis=1),
        Bf=scipy.linalg.block_diag(system.Bf, 1.0),
        Df=np.pad(system.Df, ((0, 0), (0, 1))),
        Bw=np.pad(system.Bw, ((0, 1), (0, 0))),
        Bv=np.pad(system.Bv, ((0, 1), (0, 0))),
        states=[*system.states, _unused(f"{name}_now", {*system.states, *system.unknowns})],
        unknowns=[*system.unknowns, name],
        operating_point=system.operating_point | {"x": np.r_[system.operating_point["x"], 0.0]},
    )


def _equations_with(plant: Equations, faults: Collection[str], fault: str | None) -> Equations:
    """An unknown input that is left out becomes the constant zero. Any other fault is a line or two more of text."""
    text, outputs, angles = re.sub(r"#.*", "", plant.text), list(plant.outputs), list(plant.angles)
    states, unknowns = list(plant.states), [name for name in plant.unknowns if name not in faults]
    zeros = {name: 0.0 for name in plant.unknowns if name in faults and name != fault}
    if fault in plant.unknowns:
        unknowns.append(fault)
    elif fault is not None:
        taken = set(re.findall(r"\w+", text)) | {*plant.constants, *plant.states, *plant.inputs, *plant.unknowns}
        added, faulty = _unused(f"fault_of_{fault}", taken), _unused(f"faulty_{fault}", taken)
        if fault in plant.inputs:
            text = re.sub(rf"(?<![\w.]){re.escape(fault)}(?!\w)", faulty, text)
        else:
            outputs[outputs.index(fault)] = faulty
            if fault in angles:
                angles = [name for name in angles if name != fault or name in plant.states] + [faulty]
        unknowns.append(added)
        if fault in plant.inputs and any(signal.name == fault and signal.lag for signal in plant.form.signals):
            states.append(now := _unused(f"{added}_now", taken))  # an unknown input has no lags, but a state does
            text, added = f"{text}\n0 = {now} - {added}", now
        text += f"\n{faulty} = {fault} + {added}\n"
    return plant.replace(text=text, states=states, outputs=outputs, unknowns=unknowns, constants=zeros, angles=angles)


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name
