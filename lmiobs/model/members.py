"""A family's members side by side: their matrices and offsets as tables, to be interpolated."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array, Indices, frozen
from ..errors import InputError
from .system import System

LAGGED = ("A", "B", "C", "D")
PLAIN = ("E", "Bf", "Df", "Bw", "Bv", "Dw", "Dv")
_DUST = 1e-10  # of the terms of a sum, or of an entry's neighbours: what is smaller is rounding


class Tables:
    """Every matrix of the members, with the member as its first axis.

    With `x`, `u` and `y` counted from `point`, member `i` is its own two equations with `state_offset[i]` and
    `output_offset[i]` added on the right. `lagged[name][lag]` is zero for a member that lacks the lag.
    """

    def __init__(self, members: Sequence[System], point: dict[str, Array]) -> None:
        self.point, self._like = point, members[0]
        self.lagged: dict[str, dict[int, Array]] = {}
        for name in LAGGED:
            terms = [getattr(member.lagged, name) for member in members]
            lags, zero = sorted({lag for term in terms for lag in term}), np.zeros_like(terms[0][0])
            self.lagged[name] = {lag: frozen(np.array([term.get(lag, zero) for term in terms])) for lag in lags}
        self.plain = {name: frozen(np.array([getattr(member, name) for member in members])) for name in PLAIN}
        self._shifts = {
            key: np.array([member.operating_point[key] for member in members]) - point[key] for key in "xuy"
        }
        self._effects = _effects(self.plain["E"], *(np.sum([*self.lagged[name].values()], axis=0) for name in LAGGED))
        shifts = np.hstack([self._shifts[key] for key in "xuy"])
        self._offsets = frozen(np.einsum("mij,mj->mi", self._effects, shifts))
        self._terms = np.einsum("mij,mj->mi", np.abs(self._effects), np.abs(shifts))
        self.state_offset, self.output_offset = np.hsplit(self._offsets, [len(members[0].E)])

    def blend(self, members: Indices, weights: Array) -> System:
        """The plant whose matrices and offsets are that mean of the members'."""

        def mean(table: Array) -> Array:
            rows = table[members]
            return rows[0] + np.tensordot(weights, rows - rows[0], 1)  # exact where the members agree

        shift = np.concatenate([mean(self._shifts[key]) for key in "xuy"])
        effects, wanted, sizes = mean(self._effects), mean(self._offsets), mean(self._terms)
        if (np.abs(wanted - effects @ shift) > _DUST * sizes).any():
            shift = shift + _least_change(effects, wanted - effects @ shift)
            if (np.abs(wanted - effects @ shift) > _DUST * (sizes + np.abs(effects) @ np.abs(shift))).any():
                raise InputError(
                    "The interpolated plant drifts there and has no operating point, so no System states it. "
                    "Add that point to the grid, or give the drift an input."
                )
        parts = np.split(shift, np.cumsum([len(self.point[key]) for key in "xu"]))
        lagged = {
            name: {lag: mean(table) for lag, table in terms.items() if not lag or table[members].any()}
            for name, terms in self.lagged.items()
        }
        point = {key: self.point[key] + part for key, part in zip("xuy", parts, strict=True)}
        return self._like.replace(
            **lagged, **{name: mean(table) for name, table in self.plain.items()}, operating_point=point
        )

    def entries(self) -> Iterator[tuple[str, Array, Array]]:
        """Each table with its name, and the size of each entry; inf where that is only rounding.

        `A` is given less `E`, since at a short sample time that difference is all of the dynamics. The delayed terms
        of a matrix share their sizes, since a dead time moves one effect from lag to lag.
        """
        for name, terms in self.lagged.items():
            now = terms[0] - self.plain["E"] if name == "A" else terms[0]
            yield name, now, _sizes(now, like=terms[0])
            if later := [lag for lag in terms if lag]:
                size = _sizes(np.concatenate([terms[lag] for lag in later]))
                if name == "D":  # a reading that is late by part of a sample has a small share of C B there
                    size = np.maximum(size, self._largest("C") @ self._largest("B"))
                yield from ((f"{name}[lag {lag}]", terms[lag], size) for lag in later)
        for name, table in self.plain.items():
            yield name, table, _sizes(table)
        yield "offset", self._offsets, _above(self._offsets, _DUST * self._terms.max(axis=0))

    def _largest(self, name: str) -> Array:
        return np.abs([*self.lagged[name].values()]).max(axis=(0, 1))


def _sizes(table: Array, like: Array | None = None) -> Array:
    """The size of each entry. Rounding is judged by the rows and columns of the table, or of one that it is `like`."""
    size = np.abs(table if like is None else like).max(axis=0)
    return _above(table, _DUST * np.minimum.outer(size.max(axis=1, initial=0), size.max(axis=0, initial=0)))


def _above(table: Array, floor: Array) -> Array:
    size = np.abs(table).max(axis=0)
    return np.where(size > floor, size, np.inf)


def _effects(E: Array, A: Array, B: Array, C: Array, D: Array) -> Array:
    """For each member, the matrix from a shift `(x, u, y)` of its operating point to the offsets of its equations."""
    count, p = C.shape[:2]
    return np.block(
        [[E - A, -B, np.zeros((count, E.shape[1], p))], [-C, -D, np.broadcast_to(np.eye(p), (count, p, p))]]
    )


def _least_change(matrix: Array, target: Array) -> Array:
    """A solution of `matrix @ change = target`, if there is one, found with rows and columns of like size."""
    columns = np.abs(matrix).max(axis=0)
    scaled = matrix / (columns := np.where(columns > 0, columns, 1.0))
    rows = np.abs(scaled).max(axis=1)
    rows = np.where(rows > 0, rows, 1.0)
    return np.linalg.lstsq(scaled / rows[:, None], target / rows, rcond=1e-12)[0] / columns
