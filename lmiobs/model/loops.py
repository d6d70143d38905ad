"""The loops that a family's curves close, each from an output of its model to an input."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, suggest
from .grid import Curve
from .system import System


class Loops:
    """The places, among the model's inputs and outputs, of the curves' signals and of the others."""

    def __init__(self, curves: Mapping[str, Curve], model: System) -> None:
        self.curves = curves
        for name, curve in self.curves.items():
            for signal, kind, names in ((name, "input", model.inputs), (curve.of, "output", model.outputs)):
                if signal not in names:
                    hint = suggest(signal, names) if names else "It has none."
                    raise InputError(f"The curve {name!r} needs {signal!r} as an {kind} of the model. {hint}")
        self.curve_inputs = [model.inputs.index(name) for name in self.curves]
        self.curve_arguments = [model.outputs.index(curve.of) for curve in self.curves.values()]
        self.given_inputs = [i for i in range(len(model.inputs)) if i not in self.curve_inputs]
        self.measured_outputs = [i for i in range(len(model.outputs)) if i not in self.curve_arguments]

    def without_noisy_arguments(self, member: System) -> System:
        """An argument is not measured, so it has no measurement noise."""
        if not self.curves:
            return member
        if member.Df[self.curve_arguments].any() or member.Dw[self.curve_arguments].any():
            raise InputError(
                "A curve's argument may depend on states and known inputs only: clear its rows of Df and Dw."
            )
        unused = member.is_default("Dv") and not member.Bv[:, self.curve_arguments].any()
        kept = self.measured_outputs if unused else slice(None)
        Dv = member.Dv[:, kept].copy()
        Dv[self.curve_arguments] = 0.0
        return member.replace(Bv=member.Bv[:, kept], Dv=Dv)

    def remaining(self, member: System) -> System:
        """The member with only the inputs that are given and the outputs that are measured."""
        if not self.curves:
            return member
        u, y, (_, B, C, D), point = self.given_inputs, self.measured_outputs, member.lagged, member.operating_point
        return member.replace(
            B={lag: matrix[:, u] for lag, matrix in B.items()},
            C={lag: matrix[y] for lag, matrix in C.items()},
            D={lag: matrix[y][:, u] for lag, matrix in D.items()},
            **{name: getattr(member, name)[y] for name in ("Df", "Dw", "Dv")},
            inputs=[member.inputs[i] for i in u],
            outputs=[member.outputs[i] for i in y],
            operating_point={"x": point["x"], "u": point["u"][u], "y": point["y"][y]},
        )

    def require_explicit(self, members: Sequence[System]) -> None:
        """Refuse an argument that depends on a curve's value at the same time."""
        if not self.curves:
            return
        for member in members:
            # Entry [i, j]: the argument of curve j depends on the value of curve i.
            feeds = np.array([_felt_at_once(member, into)[self.curve_arguments] for into in self.curve_inputs])
            if not feeds.any():
                continue
            # The closure has the chains of every length. One that comes back to its start is a loop.
            reaches = feeds.copy()
            for via in range(len(feeds)):
                reaches |= np.outer(reaches[:, via], reaches[via])
            in_loop = feeds & reaches.T
            source, target = np.argwhere(in_loop if in_loop.any() else feeds)[0]
            argument, name = member.outputs[self.curve_arguments[target]], list(self.curves)[source]
            fault = f"The argument {argument!r} depends on the curve {name!r} at the same time"
            if in_loop.any():
                raise InputError(
                    f"{fault}, which is an algebraic loop. Put a state between them, or tabulate the solved loop as "
                    "one curve."
                )
            raise InputError(
                f"{fault}, and a Family takes no chain of curves. Tabulate the chain as one curve, or state the plant "
                "as Equations, where one table may feed another."
            )


def _felt_at_once(plant: System, into: int) -> Any:
    """Which outputs answer an impulse on that input within its own sample, or before it."""
    direct, n = plant.lagged.D[0][:, into] != 0, len(plant.states)
    if plant.E.shape != (n, n) or np.array_equal(plant.E, np.eye(n)):
        return direct
    impulse = np.zeros((2 * n + 2, len(plant.inputs)))
    impulse[n, into] = 1.0
    run = plant.replace(operating_point=None).simulate(impulse)
    scale = np.abs(plant.lagged.C[0]) @ np.abs(run.x[: n + 2]).max(axis=0) + np.abs(run.y[: n + 2]).max(axis=0)
    return np.abs(run.y[: n + 1]).max(axis=0) > 1e-8 * scale
