"""One reduction for all of a family's members, so that interpolating its explicit form interpolates the plant.

The staircase is that of the mean member. What a member's matrices add to the mean's joins the drive, which keeps the
form linear in them as long as the staircase solves for nothing with an entry that varies.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import Array, Indices, Mask
from ..errors import InputError
from ..limits import require_memory
from ..linalg.balancing import pencil_scales
from ..linalg.rank import Ranks
from ..linalg.staircase import Staircase, staircase
from ..model.system import Lagged
from .open_loop import OpenLoop
from .reduction import independent_columns

_SAME = 1e-12  # scaled entries that differ by less are equal
_ZERO = 1e-9  # what the staircase's rounding leaves of a zero
_FILTER = "The Kalman filter and the MHE take any such plant."


class Pencil(NamedTuple):
    """`E ξ[k+1] = A ξ[k] + Σ delayed[i] ξ[k-i] + Σ drive[j] g[k-j]` for each member, about the family's one point.

    `ξ` is `x`, delayed copies of states and of curves' values, and `f`. `g` is `(u, y, 1, c, w, v)`. The rows are the
    state equations, the copies', the measured outputs', and last, outside `E`, those that give the curves' arguments.
    """

    E: Array
    A: Array
    delayed: Lagged
    drive: Lagged
    sources: Indices  # for x and each copy: its place in (x, c)
    values: slice  # where c is in g


class FamilyReduction(NamedTuple):
    """The staircase of the pencil that is scaled by `rows` and `columns`, for its `kept` columns."""

    plant: OpenLoop
    copies: int  # how far back states are copied
    rows: Array
    columns: Array
    kept: Indices
    known: Mask  # the entries of f that are determined
    stairs: Staircase


def longest_delay(plant: OpenLoop) -> int:
    """The longest lag of a state."""
    return max(*plant.tables.lagged["A"], *plant.tables.lagged["C"])


def stacked_order(plant: OpenLoop) -> int:
    """The number of states with all their delayed copies."""
    return len(plant.system.states) + int(_depths(plant).sum())


def pencil_of(plant: OpenLoop, copies: int) -> Pencil:
    """The members' equations, with states copied as far as `copies` samples back and curves' values all the way."""
    tables, n, m = plant.tables, len(plant.system.states), len(plant.system.E)
    outputs, curves, count = plant.measured + plant.arguments, plant.values, plant.members
    depths, given, p = _depths(plant), len(plant.given), len(plant.measured)
    depths[:n] = depths[:n].clip(max=copies)
    first, extra = n + np.cumsum(depths) - depths, int(depths.sum())
    size, height, one = n + extra + len(plant.system.unknowns), m + extra + len(outputs), given + p
    require_memory(12 * count * height * size, "The family's explicit form", "Thin the parameters' points.")

    def joint(state: Array, output: Array) -> Array:
        return np.concatenate([state, np.zeros((count, extra, state.shape[2])), output[:, outputs]], axis=1)

    def by_lag(top: str, bottom: str) -> Lagged:
        upper, lower = tables.lagged[top], tables.lagged[bottom]
        return {i: joint(upper.get(i, 0 * upper[0]), lower.get(i, 0 * lower[0])) for i in sorted({*upper, *lower})}

    noise = np.concatenate([joint(tables.plain[f"B{name}"], tables.plain[f"D{name}"]) for name in "wv"], axis=2)
    on_xi: Lagged = {0: np.zeros((count, height, size))}
    drive: Lagged = {0: np.concatenate([np.zeros((count, height, one + 1 + len(curves))), noise], axis=2)}
    on_xi[0][:, :, n + extra :] = joint(tables.plain["Bf"], tables.plain["Df"])
    drive[0][:, m + extra : m + extra + p, given:one] = -np.eye(p)
    drive[0][:, :, one] = joint(tables.state_offset[..., None], tables.output_offset[..., None])[..., 0]
    drive[0][:, m + extra + p :, one] += tables.point["y"][plant.arguments]

    def read(source: int, lag: int, column: Array) -> None:
        """Add a term in a state or a curve's value, through its copies as far as they go."""
        age = min(lag, depths[source])
        if source >= n and not age:
            drive[0][:, :, one + 1 + source - n] += column
        elif column.any():
            term = on_xi.setdefault(lag - age, np.zeros_like(on_xi[0]))
            term[:, :, first[source] + age - 1 if age else source] += column

    for lag, matrix in by_lag("A", "C").items():
        for i in range(n):
            read(i, lag, matrix[:, :, i])
    for lag, matrix in by_lag("B", "D").items():
        drive.setdefault(lag, np.zeros_like(drive[0]))[:, :, :given] = matrix[:, :, plant.given]
        drive[0][:, :, one] -= matrix[:, :, curves] @ tables.point["u"][curves]
        for i, column in enumerate(curves):
            read(n + i, lag, matrix[:, :, column])
    E, sources = np.zeros((height - len(plant.arguments), size)), np.repeat(np.arange(len(depths)), depths)
    E[:m, :n], E[m : m + extra, n : n + extra] = tables.plain["E"][0], np.eye(extra)
    for copy, source in enumerate(sources.tolist()):
        read(source, n + copy - first[source], np.eye(1, height, m + copy))
    return Pencil(E, on_xi.pop(0), on_xi, drive, np.r_[:n, sources], slice(one + 1, one + 1 + len(curves)))


def reduce_family(plant: OpenLoop, stacked: bool, gaps: bool) -> FamilyReduction | None:
    """The reduction with the delays `stacked` or not, and that needs no output where there are `gaps`.

    None if the mean member leaves states free. Raises `InputError` if no reduction serves all members.
    """
    n, m, p = len(plant.system.states), len(plant.system.E), len(plant.measured)
    is_explicit = not plant.system.unknowns and np.array_equal(plant.system.E, np.eye(n))
    # Unless the plant is explicit, an algebraic state must have become a state before a delay can read it.
    copies = longest_delay(plant) if stacked else 0 if is_explicit else 1
    pencil = pencil_of(plant, copies)
    rows, columns = _scales(plant, pencil)
    for name, on in (("E", columns[:n]), ("Bf", columns[len(pencil.sources) :])):
        if np.ptp(plant.tables.plain[name] / rows[:m, None] * on, axis=0).max(initial=0) > _SAME:
            raise InputError(
                f"{name} differs between the members, and an observer of a family needs one {name}. Solve the model "
                f"for the next state, or move what varies into A. {_FILTER}"
            )
    E, A = pencil.E / rows[:, None] * columns, pencil.A[:, : len(rows)].mean(axis=0) / rows[:, None] * columns
    ranks, states = Ranks(), len(pencil.sources)
    independent, alike = independent_columns(A[:, states:], ranks)
    kept, known = np.r_[:states, states + independent], np.linalg.norm(alike, axis=1) <= ranks.tolerance
    stairs = staircase(E[:, kept], A[:, kept], ranks)
    if stairs.free.shape[1]:
        return None
    reduction = FamilyReduction(plant, copies, rows, columns, kept, known, stairs)
    if not stairs.steps:
        return reduction
    # Where there is a choice, solve with the rows that do not vary and, for gaps, with those that are no output.
    outputs = (np.arange(len(rows)) >= len(rows) - p) & gaps
    varying = _varying(scaled_pencil(pencil, reduction))
    curved = pencil.drive[0][:, : len(rows), pencil.values].any(axis=(0, 2))
    for avoided in (outputs, outputs | varying, outputs | curved, outputs | varying | curved):
        reduction = reduction._replace(stairs=stairs.without(np.eye(len(rows))[:, avoided]))
        if is_linear(pencil, reduction):
            return reduction
    raise InputError(
        "The equations that give the algebraic states and the unknown inputs differ between the members, or the "
        "argument of a curve or a nonlinear term needs a later sample, or its own value. That is so where an unknown "
        f"input moves it within the sample. No fixed gain can then be certified. {_FILTER}"
    )


def is_linear(pencil: Pencil, reduction: FamilyReduction) -> bool:
    """Whether the reduction holds for every mean of the members, and gives the curves' arguments in their sample."""
    scaled, S, height = scaled_pencil(pencil, reduction), reduction.stairs.S, len(reduction.rows)
    change, arguments = scaled.A - scaled.A.mean(axis=0), scaled.A[:, height:]
    products = [matrix @ term for matrix in scaled.delayed.values() for term in S]
    products += [matrix @ term for matrix in (change, arguments) for term in S[1:]]
    products += [change @ term[:, _varying(scaled)] for term in S[:1]]
    dropped = np.setdiff1d(np.arange(len(reduction.columns)), reduction.kept)  # unknown inputs that act like others
    if pencil.A[:, height:, dropped].any():
        return False
    values = scaled.drive[0][:, :height, pencil.values]
    products += [arguments @ term @ values / np.abs(values).max(axis=(0, 1), initial=1e-300) for term in S[:1]]
    return all(np.abs(product).max(initial=0) < _ZERO for product in products)


def needs_outputs(reduction: FamilyReduction) -> bool:
    """Whether the next state, or `x`, reads an output other than through the innovation."""
    plant, stairs = reduction.plant, reduction.stairs
    states = len(reduction.columns) - len(plant.system.unknowns)
    terms = np.vstack([stairs.B, *(term[:states] for term in stairs.S)])
    return bool(np.abs(terms[:, len(reduction.rows) - len(plant.measured) :]).max(initial=0) > _ZERO)


def is_reduction(reduction: FamilyReduction) -> bool:
    """Whether the staircase's formulas are identities of the mean member's equations, and serve all the others."""
    pencil = pencil_of(reduction.plant, reduction.copies)
    scaled, stairs = scaled_pencil(pencil, reduction), reduction.stairs
    A, B, C, D, T, S, Z = stairs.A, stairs.B, stairs.C, stairs.D, stairs.T, stairs.S, stairs.Z
    E, mean = scaled.E, scaled.A[:, : len(reduction.rows)].mean(axis=0)
    # With g = E ξ[k+1] - A ξ[k], the coefficient of each ξ[k+j] vanishes.
    on_xi = [T @ Z.T - np.eye(len(T)), *(term @ E for term in S)]
    residuals = [B @ E - Z.T, B @ mean - A @ Z.T, D @ E, D @ mean - C @ Z.T, on_xi[-1]]
    residuals += [before - term @ mean for before, term in zip(on_xi, S, strict=False)]
    residuals += [term[reduction.stairs.leads < j] for j, term in enumerate(S)]
    size = max(np.abs(matrix).max(initial=1) for matrix in (B, T, *S)) * np.abs(mean).max(initial=1)
    are_identities = all(np.abs(residual).max(initial=0) < _ZERO * size for residual in residuals)
    return are_identities and is_linear(pencil, reduction)


def _depths(plant: OpenLoop) -> Indices:
    """The longest lag at which any member reads each state, and then each curve's value."""
    lagged = plant.tables.lagged
    states, inputs = (
        np.max(
            [np.where(table.any(axis=(0, 1)), lag, 0) for name in names for lag, table in lagged[name].items()], axis=0
        )
        for names in ("AC", "BD")
    )
    return np.r_[states, inputs[plant.values]].astype(np.int64)


def _scales(plant: OpenLoop, pencil: Pencil) -> tuple[Array, Array]:
    """Those of the mean member, given the largest that each entry gets with the curves' loops closed."""
    height, curves = len(pencil.E), pencil.values
    largest = np.max([np.abs(matrix).max(axis=0) for matrix in (pencil.A, *pencil.delayed.values())], axis=0)
    steepest, count = np.abs(plant.slopes).max(axis=(0, 2))[:, None], len(plant.names)
    on_values = np.abs(pencil.drive[0][:, :, curves]).max(axis=0)[:, :count]
    chain, arguments = steepest * on_values[height:][:count], steepest * largest[height:][:count]
    loops = on_values[:height] @ solve_triangular(np.eye(count) - chain, arguments, lower=True)
    A, states = pencil.A[:, :height], len(pencil.sources)
    farthest = np.take_along_axis(A, np.abs(A - pencil.E).argmax(axis=0)[None], axis=0)[0]
    typical = pencil.E + np.abs(farthest - pencil.E) + loops
    return pencil_scales(pencil.E, typical, height - len(plant.measured), states, largest[:height])


def argument_units(pencil: Pencil, reduction: FamilyReduction) -> Array:
    """The scales of the rows that give the curves' arguments."""
    sizes = np.abs(pencil.A[:, len(reduction.rows) :] * reduction.columns).max(axis=(0, 2), initial=0)
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


def scaled_pencil(pencil: Pencil, reduction: FamilyReduction) -> Pencil:
    """The pencil in the scales of a reduction, with its kept columns."""
    rows = np.r_[reduction.rows, argument_units(pencil, reduction)][:, None]
    columns, kept = reduction.columns, reduction.kept
    return pencil._replace(
        E=(pencil.E / rows[: len(pencil.E)] * columns)[:, kept],
        A=(pencil.A / rows * columns)[..., kept],
        delayed={lag: (matrix / rows * columns)[..., kept] for lag, matrix in pencil.delayed.items()},
        drive={lag: matrix / rows for lag, matrix in pencil.drive.items()},
    )


def _varying(scaled: Pencil) -> Mask:
    """The rows of the staircase in which any entry differs between the members."""
    differs = [np.ptp(matrix, axis=0) > _SAME for matrix in (scaled.A, *scaled.delayed.values())]
    differs += [np.ptp(matrix, axis=0) > _SAME * np.abs(matrix).max(axis=(0, 1)) for matrix in scaled.drive.values()]
    return np.asarray(np.hstack(differs).any(axis=1))[: len(scaled.E)]
