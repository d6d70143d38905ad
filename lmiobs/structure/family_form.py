"""The explicit form of a family, from the one reduction that serves all its members."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..linalg.lagged import added, applied
from ..linalg.rank import Ranks
from ..linalg.staircase import staircase
from ..model.system import Lagged
from .explicit import ExplicitForm, Formula
from .family_reduction import FamilyReduction, argument_units, pencil_of, scaled_pencil
from .scaling import Scales


def form_of_family(reduction: FamilyReduction) -> ExplicitForm:
    """The form that a `reduction` gives. It takes only products, so a saved reduction gives the same form again."""
    plant, system = reduction.plant, reduction.plant.system
    pencil = pencil_of(plant, reduction.copies)
    n, m, count, states = len(system.states), len(system.E), plant.members, len(pencil.sources)
    rows, columns, used = reduction.rows, reduction.columns[reduction.kept], reduction
    scales = Scales(
        reduction.columns[:n], rows[:m], rows[len(rows) - len(plant.measured) :], reduction.columns[states:]
    )
    ordinary = not system.unknowns and m == n and np.array_equal(pencil.E, np.eye(*pencil.E.shape))
    if ordinary:  # there is nothing to solve for, so the members' own matrices are taken, and scaled afterwards
        rows, columns = np.ones(len(rows)), np.ones(states)
        used = reduction._replace(
            rows=rows, columns=columns, stairs=staircase(pencil.E, pencil.A[0, : len(rows)], Ranks())
        )
    scaled, stairs, height = scaled_pencil(pencil, used), used.stairs, len(rows)
    shown = np.eye(len(reduction.columns))[:, reduction.kept] * columns  # the user's ξ from the staircase's
    to_x, to_f = shown[:n], shown[states:] * reduction.known[:, None]
    lag, f_lag = (int(stairs.leads[part.any(axis=0)].max(initial=0).clip(0)) for part in (to_x, to_f))
    order = len(stairs.A) + lag * n
    size = order + f_lag * len(to_f)
    width = size + scaled.drive[0].shape[2]

    def on_s(matrix: Array, start: int = 0) -> Lagged:
        term = np.zeros((count, matrix.shape[-2], width))
        term[:, :, start : start + matrix.shape[-1]] = matrix
        return {0: term}

    own = added(
        *({i: on_s(matrix, size)[0]} for i, matrix in scaled.drive.items()),
        *({i: on_s(matrix @ stairs.T)[0]} for i, matrix in scaled.delayed.items()),
    )
    drive = {i: term[:, :height] for i, term in own.items()}
    xi = added(on_s(stairs.T), *(applied(term, drive) for term in stairs.S[:1]))
    # The staircase is the mean member's. What a member adds to that mean joins the drive.
    mean = 0.0 if ordinary else scaled.A[:, :height].mean(axis=0)
    drive = added(drive, applied(scaled.A[:, :height] - mean, xi))
    xi = added(on_s(stairs.T), *(applied(term, drive) for term in stairs.S[:1]))
    advance, innovation = [applied(stairs.B, drive)], applied(stairs.D, drive)
    if not ordinary:
        advance, innovation = [added(on_s(stairs.A), advance[0])], added(on_s(stairs.C), innovation)

    def gathered(part: Array, lag: int, start: int) -> Lagged:
        """A readout whose terms come in over `lag` samples, and are summed in further states until then."""
        sizes = np.abs(part).max(axis=1, keepdims=True, initial=0)
        part = part / np.where(sizes > 0, sizes, 1.0)
        total = applied(part, xi)
        for j in range(lag):
            advance.append(total)
            total = added(on_s(np.eye(len(part)), start + j * len(part)), applied(part @ stairs.S[j + 1], drive))
        return applied(np.diag(sizes[:, 0]), total)

    x, f = gathered(to_x, lag, len(stairs.A)), gathered(to_f, f_lag, order)
    start = stairs.Z[:states].T / columns[:states] @ np.eye(n + len(plant.values))[pencil.sources]
    arguments = added({i: term[:, height:] for i, term in own.items()}, applied(scaled.A[:, height:], xi))
    noise = width - system.Bw.shape[1] - system.Bv.shape[1]

    def formula(terms: Lagged) -> Formula:
        parts = slice(size), slice(size, noise), slice(noise, width)
        return Formula(*({lag: term[..., part] for lag, term in terms.items()} for part in parts))

    form = ExplicitForm(
        advance=formula(stacked_rows(advance)),
        innovation=formula(innovation),
        x=formula(x),
        f=formula(f),
        lag=lag,
        f_lag=f_lag,
        known=reduction.known,
        state={0: np.vstack([start, np.zeros((size - len(start), start.shape[1]))])},
        scales=scales,
        ordinary=ordinary,
        reduction=reduction,
        arguments=formula(applied(np.diag(argument_units(pencil, used)), arguments)),
        gathering=size - order,
    )
    if not ordinary:
        return form
    units = reduction.columns[reduction.kept], reduction.rows[states:]
    return replace(form.rescaled(1 / units[0], 1 / units[1]), units=units)


def stacked_rows(formulas: list[Lagged]) -> Lagged:
    """Formulas one above the other."""
    lags = sorted({lag for formula in formulas for lag in formula})
    return {i: np.concatenate([part[i] if i in part else 0 * part[0] for part in formulas], axis=1) for i in lags}
