"""How the noise reaches an observer's error."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Indices
from ...structure.explicit import ExplicitForm


class ErrorModel(NamedTuple):
    """With `η[k]` the errors `e[k-i]` for each `i` in `lags`, one above the other, and `n` white of unit variance:

    e[k+1] = (A - K C) η[k] + (B - K D) n[k],        x - x̂ = (T - M C) η[k] + (S - M D) n[k]
    """

    lags: Indices
    A: Array
    B: Array
    C: Array
    D: Array
    T: Array
    S: Array

    def in_disc(self, centre: float, radius: float) -> "ErrorModel":
        """The model for which Theorem 1 at a decay of 1 puts the poles of this one in the disc."""
        n = len(self.A)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            weights = np.repeat(1 / (radius * np.float64(max(radius - abs(centre), 0)) ** self.lags), n)
            return self._replace(A=(self.A - centre * np.eye(*self.A.shape)) * weights, C=self.C * weights)


def padded(K: Array, model: ErrorModel) -> Array:
    """`K` with zero rows for the states of `model` that only gather."""
    return np.pad(K, ((0, len(model.A) - len(K)), (0, 0)))


def pole_model(form: ExplicitForm) -> ErrorModel:
    """The model without noise or output, which is all that the poles depend on."""
    lags = [lag for lag in form.A if lag == 0 or form.A[lag].any() or form.C[lag].any() or form.x.s[lag].any()]
    A, C = (np.hstack([terms[lag] for lag in lags]) for terms in (form.A, form.C))
    return ErrorModel(np.array(lags), A, A[:, :0], C, C[:, :0], A[:0], A[:0, :0])


def error_model(form: ExplicitForm, root: Array) -> ErrorModel:
    """The model for the noise `(w, v) = root n`.

    Where `x` has a lag, its scaled error is gathered over that many samples, in as many further blocks of `e`.
    """
    lags, A, _, C, _, _, _ = pole_model(form)
    B, D = form.advance.noise[0] @ root, form.innovation.noise[0] @ root
    T = np.hstack([form.x.s[lag] for lag in lags])
    S = [form.x.noise.get(-lead, 0 * form.x.noise[0]) @ root for lead in range(form.lag + 1)]
    if form.lag == 0:
        return ErrorModel(lags, A, B, C, D, T, S[0])
    units, more = form.scales.states[:, None], form.lag * len(T)
    gathering = np.vstack([np.zeros((len(A), more)), np.eye(more + len(T), more, -len(T))])
    whole = np.hstack([np.vstack([A, T / units, np.zeros((more, len(A)))]), gathering])
    A, T = np.split(whole, [len(A) + more])
    return ErrorModel(lags, A, np.vstack([B, *(S[:-1] / units)]), np.pad(C, ((0, 0), (0, more))), D, units * T, S[-1])
