"""A plant that changes with known parameters, and closes loops through curves."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, Indices, Numbers
from ..errors import InputError, suggest
from ..limits import MAX_MEMBERS, require_within
from .checks import Immutable, as_instance, as_number
from .evaluation import evaluated, interpolation_error, listed, require_alike, require_gradual_lags, where
from .family_simulation import simulate_family
from .grid import Curve, Parameter, checked_corners, corner_weights
from .loops import Loops
from .members import Tables
from .noise import Noise
from .signals import as_parameter_sample
from .simulation import Simulation
from .system import System

T = TypeVar("T")


class Family(Immutable):
    """A plant that depends on known parameters, or has static nonlinearities, or both.

    The model is evaluated at each point of the grid. Between points, the plant is the multilinear interpolation of
    those members' matrices and offsets. A curve closes a loop from an output of the model to one of its inputs.

    Args:
        model: A function of the parameters, by name, that returns a discrete `System`. Or one `System`, if there
            are no parameters; or a list of the members, with the last parameter changing fastest.
        parameters: `{name: Parameter}`, in the order of the columns of `p`.
        curves: `{input name: Curve}`. That input is then the curve's value, and is no longer given.

    Attributes:
        members: The `System` at each point of the grid, with the curves' inputs and arguments.
        shape: The number of points of each parameter.
        inputs: The inputs that remain to be given.
        outputs: The outputs that remain to be measured. By default `v` has an entry for each of these.
        system: The middle member with only those inputs and outputs.
        interpolation_error: How far the model is from its interpolation at the middle of a cell, at worst, as a
            share of the largest value that the entry takes. None if there was no function to ask.

    Raises:
        InputError: The function fails, the members differ in size or names, or a curve's argument depends on a
            curve's value at the same time.

    Examples:
        >>> import lmiobs
        >>> speed = lmiobs.Parameter([10, 20], rate=0.5)
        >>> family = lmiobs.Family(lambda speed: lmiobs.System(speed / 40), parameters={"speed": speed})
        >>> family.at(speed=15).A.item()
        0.375
    """

    def __init__(
        self,
        model: System | Callable[..., System] | Sequence[System],
        *,
        parameters: Mapping[str, Parameter] | None = None,
        curves: Mapping[str, Curve] | None = None,
    ) -> None:
        self.parameters, self.curves = _named(parameters, "parameters", Parameter), _named(curves, "curves", Curve)
        self.shape = tuple(len(parameter.points) for parameter in self.parameters.values())
        require_within(math.prod(self.shape), MAX_MEMBERS, "The number of members", "Thin the parameters' points.")
        grid = list(product(*(parameter.points for parameter in self.parameters.values())))
        is_function = callable(model) and not hasattr(model, "dt")  # python-control's models can be called too
        members = evaluated(self.parameters, model, grid) if is_function else listed(model, len(grid))
        require_alike(self.parameters, members, grid)
        if is_function:
            require_gradual_lags(self.parameters, model, members, grid)
        self.loops = loops = Loops(self.curves, members[0])
        self.curve_inputs, self.curve_arguments = loops.curve_inputs, loops.curve_arguments
        self.given_inputs, self.measured_outputs = loops.given_inputs, loops.measured_outputs
        self.members = tuple(loops.without_noisy_arguments(member) for member in members)
        middle = self.members[
            int(np.ravel_multi_index([size // 2 for size in self.shape], self.shape)) if grid[0] else 0
        ]
        self.tables = Tables(self.members, middle.operating_point)
        self.system = loops.remaining(middle)
        self.states, self.unknowns, self.dt = middle.states, middle.unknowns, middle.dt
        self.inputs, self.outputs = self.system.inputs, self.system.outputs
        loops.require_explicit(self.members)
        self.interpolation_error = (
            interpolation_error(self.parameters, model, members[0], self.members, loops, self.tables.point)
            if is_function
            else None
        )

    def at(self, /, **values: float) -> System:
        """The interpolated plant, with the curves' loops open: it has all of the model's inputs and outputs.

        Args:
            **values: The value of each parameter. One that is off its grid is clamped, with a warning.

        Raises:
            InputError: A parameter is missing or unknown, or a switching one does not take that value.
        """
        for name in {*values} - {*self.parameters}:
            hint = suggest(name, self.parameters) if self.parameters else "It has none."
            raise InputError(f"The family has no parameter {name!r}. {hint}")
        if absent := [name for name in self.parameters if name not in values]:
            raise InputError(f"Give a value for every parameter; {', '.join(absent)} is missing.")
        members, weights = checked_corners(
            self.parameters, np.array([[as_number(values[name], name) for name in self.parameters]])
        )
        members, weights = members[weights > 0], weights[weights > 0]
        return self.members[members[0]] if len(members) == 1 else self.tables.blend(members, weights)

    def weights(self, p: Numbers) -> tuple[Indices, Array, bool]:
        """The members at the corners of the cell of one `p`, their weights, and whether `p` was off the grid."""
        row = as_parameter_sample(self.parameters, p, None)[None]
        members, weights, outside = corner_weights([*self.parameters.values()], row)
        return members[0], weights[0], bool(outside[0])

    def label(self, member: int) -> str:
        """Where a member is on the grid, for a message: `speed=15, gear=2`."""
        places = np.unravel_index(member, self.shape) if self.shape else ()
        return where(
            self.parameters,
            [parameter.points[i] for parameter, i in zip(self.parameters.values(), places, strict=True)],
        )

    def simulate(
        self,
        u: Numbers = None,
        *,
        p: Numbers = None,
        steps: int | None = None,
        x0: Numbers = None,
        f: Numbers = None,
        noise: Noise | None = None,
        seed: Any = None,
    ) -> Simulation:
        """A trajectory of the interpolated plant, with its curves' loops closed.

        Args:
            u: The inputs that remain, a row per sample; by default the operating point.
            p: The parameters: a row per sample, or by name. A frame given as `u` may hold them too.
            steps: The number of samples, if no signal gives it.
            x0: The start; by default the operating point of `system`.
            f: The unknown inputs; zero by default.
            noise: The covariance of the Gaussian noise to draw; none by default.
            seed: A whole number or a NumPy generator.

        Raises:
            InputError: The signals differ in length, or the plant overflows or cannot follow them.
        """
        return simulate_family(self, u, p=p, steps=steps, x0=x0, f=f, noise=noise, seed=seed)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that rebuild this family, from its members."""
        return {"model": self.members, "parameters": self.parameters, "curves": self.curves}

    def __repr__(self) -> str:
        over = f" over {', '.join(self.parameters)}" if self.parameters else ""
        curves = f", curves {', '.join(self.curves)}" if self.curves else ""
        error = f", interpolation error {self.interpolation_error:.1%}" if self.interpolation_error else ""
        return f"<Family: {len(self.members)} members{over}{curves}, {len(self.states)} states, dt={self.dt:g}{error}>"


def _named(given: Any, what: str, kind: type[T]) -> dict[str, T]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name.strip() for name in given):
        raise InputError(f'{what} must map names to {kind.__name__}s, as in {{"name": lmiobs.{kind.__name__}(...)}}.')
    return {name: as_instance(value, f"{what}[{name!r}]", kind) for name, value in given.items()}
