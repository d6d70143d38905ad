"""When one reduction serves all of a family's members, so that interpolating its explicit form interpolates the plant.

The staircase is that of the mean member. What a member's matrices add to the mean's joins the drive, which keeps the
form linear in them as long as the staircase solves for nothing with an entry that varies.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask
from ..errors import InputError
from ..linalg.rank import Ranks
from ..linalg.staircase import Staircase
from .family_equations import MemberEquations, longest_delay, member_equations, member_scales
from .formula import Formula
from .open_loop import OpenLoop
from .reduction import Reduction, descend, independent_columns
from .scaling import Scales

_SAME = 1e-12  # scaled entries that differ by less are equal
_ZERO = 1e-9  # what the staircase's rounding leaves of a zero
_FILTER = "The Kalman filter and the MHE take any such plant."


class Choices(NamedTuple):
    """What a reduction has chosen. With its staircase, this is what a file holds of it."""

    copies: int  # how far back states are copied
    rows: Array  # the scales of the equations
    columns: Array  # and of ξ
    kept: Indices  # the entries of ξ, less unknown inputs that act like others


@dataclass(frozen=True)
class FamilyReduction(Reduction):
    """Its `joint` is that of the `MemberEquations`, and so its `ξ` has the copies between `x` and `f`."""

    plant: OpenLoop
    choices: Choices
    values: slice  # where the terms' values are in the data
    argument_units: Array

    @property
    def height(self) -> int:
        """The number of equations. The rows below them give the terms' arguments."""
        return len(self.choices.rows)

    @property
    def units(self) -> tuple[Array, Array]:
        """For an ordinary plant, those of `s` and of the innovation."""
        return self.choices.columns, self.scales.outputs

    def drive(self) -> Formula:
        """A plant's drive, and what the member's `A` adds to the staircase's.

        That addition needs `ξ[k]`, and `is_linear` checks that it does not itself change the entries which it reads.
        """
        own, A = super().drive().rows(slice(self.height)), self.joint.A[:, : self.height]
        return own.plus(self._xi(own).times(A if self.ordinary else A - A.mean(axis=0)))

    def arguments(self, drive: Formula) -> Formula:
        """Those of the terms, in their own units."""
        own, A = super().drive().rows(slice(self.height, None)), self.joint.A[:, self.height :]
        return own.plus(self._xi(drive).times(A)).times(np.diag(self.argument_units))

    def _xi(self, drive: Formula) -> Formula:
        """The entries of `ξ[k]` that sample `k` gives."""
        return Formula.of_s(self.stairs.T).plus(*(drive.times(term) for term in self.stairs.S[:1]))


def reduce_family(plant: OpenLoop, stacked: bool, gaps: bool) -> FamilyReduction | None:
    """The reduction with the delays `stacked` or not, and that needs no output where there are `gaps`.

    None if the mean member leaves states free. Raises `InputError` if no reduction serves all members.
    """
    fewest = 0 if _is_ordinary(plant) else 1  # an algebraic state must have become a state before a delay can read it
    copies = longest_delay(plant) if stacked else fewest
    equations = member_equations(plant, copies)
    rows, columns = member_scales(plant, equations)
    if _is_ordinary(plant):  # E must stay the identity, even beside an A so large that the scaling would pair by that
        rows[: len(equations.sources)] = columns
    _require_one_e(plant, rows, columns)
    joint, height = equations.joint, equations.height
    E, A = (matrix[:height] / rows[:, None] * columns for matrix in (joint.E, joint.A.mean(axis=0)))
    stairs, _, kept, _ = descend(E, A, {}, len(equations.sources), Ranks())
    if stairs.free.shape[1]:
        return None
    choices = Choices(copies, rows, columns, kept)
    reduction = family_reduction(plant, choices, stairs, equations)
    if reduction.ordinary:
        return reduction
    # Where there is a choice, solve with the rows that do not vary and, for gaps, with those that are no output.
    outputs = np.zeros(height, dtype=bool)
    if gaps:
        outputs[height - len(plant.measured) :] = True
    varying, curved = _varying(reduction), joint.data[0][:, :height, equations.values].any(axis=(0, 2))
    for avoided in (outputs, outputs | varying, outputs | curved, outputs | varying | curved):
        if stairs.steps:
            reduction = family_reduction(plant, choices, stairs.without(np.eye(height)[:, avoided]), equations)
        if is_linear(reduction):
            return reduction
    raise InputError(
        "The equations that give the algebraic states and the unknown inputs differ between the members, as where an "
        "unknown input's effect on an output changes sign. Or the argument of a curve or a nonlinear term needs a "
        "later sample, or its own value. That is so where an unknown input moves it within the sample. No fixed gain "
        f"can then be certified. {_FILTER}"
    )


def family_reduction(
    plant: OpenLoop, choices: Choices, stairs: Staircase, equations: MemberEquations | None = None
) -> FamilyReduction:
    """The reduction of a plant by a given staircase. Only `is_reduction` says whether that staircase is right."""
    equations = equations or member_equations(plant, choices.copies)
    (m, n), states, height = plant.system.E.shape, len(equations.sources), equations.height
    rows, columns, ranks = choices.rows, choices.columns, Ranks()
    sizes = np.abs(equations.joint.A[:, height:] * columns).max(axis=(0, 2), initial=0)
    argument_units = np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))
    joint = equations.joint.scaled(np.r_[rows, argument_units], columns)
    if ordinary := _is_ordinary(plant):
        # Nothing is solved for. So the drive can take each member's whole A, which spares it the rounding of a mean.
        stairs = replace(stairs, A=np.zeros_like(stairs.A), C=np.zeros_like(stairs.C))
    return FamilyReduction(
        Scales(columns[:n], rows[:m], rows[height - len(plant.measured) :], columns[states:]),
        joint,
        stairs,
        state={0: stairs.Z[:states].T / columns[:states] @ equations.sources},
        earlier={lag: matrix @ stairs.T[:states] for lag, matrix in joint.delayed.items()},
        alike=independent_columns(joint.A[:, :height, states:].mean(axis=0), ranks)[1],
        ranks=ranks,
        ordinary=ordinary,
        continuous=False,
        time_unit=1.0,
        plant=plant,
        choices=choices,
        values=equations.values,
        argument_units=argument_units,
    )


def is_linear(reduction: FamilyReduction) -> bool:
    """Whether the reduction holds for every mean of the members, and gives the terms' arguments in their sample."""
    joint, S, height = reduction.joint, reduction.stairs.S, reduction.height
    change, arguments = joint.A - joint.A.mean(axis=0), joint.A[:, height:]
    states = len(reduction.stairs.T) - len(reduction.alike)
    # A delayed term reads only what s holds.
    zeros = [matrix @ term[:states] for matrix in joint.delayed.values() for term in S]
    for reader in (change, arguments):
        zeros += [reader @ term for term in S[1:]]  # these read nothing that needs a later sample,
        zeros.append(reader[..., states:] @ reduction.alike)  # and no unknown input that the mean member cannot tell
    if S:
        values = joint.data[0][:, :height, reduction.values]
        zeros.append(change @ S[0][:, _varying(reduction)])  # no entry that varies multiplies another
        zeros.append(arguments @ S[0] @ values / np.abs(values).max(axis=(0, 1), initial=1e-300))  # no algebraic loop
    return all(np.abs(product).max(initial=0) < _ZERO for product in zeros)


def needs_outputs(reduction: FamilyReduction) -> bool:
    """Whether the next state, or `x`, reads an output other than through the innovation."""
    stairs, states = reduction.stairs, len(reduction.stairs.T) - len(reduction.alike)
    terms = np.vstack([stairs.B, *(term[:states] for term in stairs.S)])
    return bool(np.abs(terms[:, reduction.height - len(reduction.plant.measured) :]).max(initial=0) > _ZERO)


def is_reduction(reduction: FamilyReduction) -> bool:
    """Whether the staircase's formulas are identities of the mean member's equations, and serve all the others."""
    stairs, joint, height = reduction.stairs, reduction.joint, reduction.height
    A, B, C, D, T, S, Z = stairs.A, stairs.B, stairs.C, stairs.D, stairs.T, stairs.S, stairs.Z
    E, mean = joint.E[:height], joint.A[:, :height].mean(axis=0)
    if reduction.ordinary:  # its drive has all of A
        mean = np.zeros_like(mean)
    # With g = E ξ[k+1] - A ξ[k], the coefficient of each ξ[k+j] vanishes.
    on_xi = [T @ Z.T - np.eye(len(T)), *(term @ E for term in S)]
    residuals = [B @ E - Z.T, B @ mean - A @ Z.T, D @ E, D @ mean - C @ Z.T]
    for before, term in zip(on_xi, [*S, np.zeros((len(T), height))], strict=True):
        residuals.append((before - term @ mean)[:, reduction.choices.kept])
    residuals += [term[stairs.leads < j] for j, term in enumerate(S)]
    size = max(np.abs(matrix).max(initial=1) for matrix in (B, T, *S)) * np.abs(mean).max(initial=1)
    are_identities = all(np.abs(residual).max(initial=0) < _ZERO * size for residual in residuals)
    return are_identities and is_linear(reduction)


def _is_ordinary(plant: OpenLoop) -> bool:
    return not plant.system.unknowns and np.array_equal(plant.system.E, np.eye(len(plant.system.states)))


def _require_one_e(plant: OpenLoop, rows: Array, columns: Array) -> None:
    """Refuse members that differ in `E` or in `Bf`."""
    (m, n), first_unknown = plant.system.E.shape, len(columns) - len(plant.system.unknowns)
    for name, units in (("E", columns[:n]), ("Bf", columns[first_unknown:])):
        if np.ptp(plant.tables.plain[name] / rows[:m, None] * units, axis=0).max(initial=0) > _SAME:
            raise InputError(
                f"{name} differs between the members, and an observer of a family needs one {name}. Solve the model "
                f"for the next state, or move what varies into A. {_FILTER}"
            )


def _varying(reduction: FamilyReduction) -> Mask:
    """The equations in which any entry differs between the members."""
    joint = reduction.joint
    differs = [np.ptp(matrix, axis=0) > _SAME for matrix in (joint.A, *joint.delayed.values())]
    for matrix in (joint.noise, *joint.data.values()):  # their columns are not scaled
        differs.append(np.ptp(matrix, axis=0) > _SAME * np.abs(matrix).max(axis=(0, 1)))
    return np.asarray(np.hstack(differs).any(axis=1))[: reduction.height]
