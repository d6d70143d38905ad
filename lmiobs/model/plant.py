"""A plant's matrices and names, checked. `System` adds what can be done with them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Array, Numbers, frozen
from ..errors import InputError, warn
from ..limits import MAX_DELAY, require_within
from ..linalg.lagged import Lagged
from .checks import Immutable, as_choice, as_matrix, as_names, as_number, as_vector

# {lag: matrix} in order of lag, always with lag 0. Lags are int, but float seconds in a continuous plant.


class LaggedMatrices(NamedTuple):
    """The four matrices that may have delays, each as `{lag: matrix}`."""

    A: Lagged
    B: Lagged
    C: Lagged
    D: Lagged


class Plant(Immutable):
    """The data of a `System`, which is its one subclass."""

    def __init__(
        self,
        A: Numbers,
        B: Numbers = None,
        C: Numbers = None,
        D: Numbers = None,
        *,
        E: Numbers = None,
        Bf: Numbers = None,
        Df: Numbers = None,
        Bw: Numbers = None,
        Bv: Numbers = None,
        Dw: Numbers = None,
        Dv: Numbers = None,
        dt: float = 1.0,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        unknowns: Sequence[str] | None = None,
        operating_point: Mapping[str, Numbers] | None = None,
        sampling_error: float = 0.0,
    ) -> None:
        self._defaults = {name for name, value in locals().items() if value is None}
        self.dt = 1.0 if dt is True else as_number(dt, "dt")
        if self.dt < 0:
            raise InputError(f"dt is {dt}; give the sample time, or 0 for continuous time.")
        As = self._lagged(A, "A", None, None, "every lag has the same shape")
        m, n = As[0].shape
        if n == 0:
            raise InputError("A is empty; a plant needs at least one state.")
        if E is None and m != n:
            raise InputError(f"A has shape {(m, n)}; it must be square unless you give an E of the same shape.")
        self.E = frozen(np.eye(n)) if E is None else as_matrix(E, "E", m, n, "the shape of A")
        Cs = self._lagged(np.eye(n) if C is None else C, "C", None, n, "a column per state")
        p = len(Cs[0])
        Bs, Ds = self._pair(B, D, "B", "D", m, p)
        self.lagged = LaggedMatrices(As, Bs, Cs, Ds)
        Bfs, Dfs = self._pair(Bf, Df, "Bf", "Df", m, p)
        if self.dt and len(Bfs) + len(Dfs) > 2:
            raise InputError(
                "In a discrete plant, Bf and Df cannot have lags. Give the unknown input a state that keeps its last "
                "value, and put the lags in A and C. For a continuous plant, discretize does that."
            )
        self.Bf: Any = _as_given(_without_zeros(Bfs))
        self.Df: Any = _as_given(_without_zeros(Dfs))
        self.Bw, self.Dw = self._plain_pair(np.eye(m) if Bw is None else Bw, Dw, "Bw", "Dw", m, p)
        self.Bv, self.Dv = self._plain_pair(Bv, np.eye(p) if Dv is None else Dv, "Bv", "Dv", m, p)
        self.states = as_names(states, "states", n, "x")
        self.inputs = as_names(inputs, "inputs", Bs[0].shape[1], "u")
        self.outputs = as_names(outputs, "outputs", p, "y")
        self.unknowns = as_names(unknowns, "unknowns", Bfs[0].shape[1], "f")
        self.sampling_error = as_number(sampling_error, "sampling_error")
        self._require_distinct_names()
        self.operating_point = _operating_point(operating_point, {"x": n, "u": len(self.inputs), "y": p})
        if operating_point and "y" not in operating_point and (sum(Cs.values()) @ self.operating_point["x"]).any():
            warn('operating_point has "x" but no "y", so the outputs are taken to read zero there. Give "y" too.')

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"sampling_error": 0.0} | state)  # pickles of releases before 0.3.0 lack it

    @property
    def A(self) -> Any:
        """The matrix, or `{lag: matrix}` if it has delays."""
        return _as_given(self.lagged.A)

    @property
    def B(self) -> Any:
        """The matrix, or `{lag: matrix}` if it has delays."""
        return _as_given(self.lagged.B)

    @property
    def C(self) -> Any:
        """The matrix, or `{lag: matrix}` if it has delays."""
        return _as_given(self.lagged.C)

    @property
    def D(self) -> Any:
        """The matrix, or `{lag: matrix}` if it has delays."""
        return _as_given(self.lagged.D)

    @property
    def state_delay(self) -> int:
        """The longest lag in `A` and `C`."""
        return max(*self.lagged.A, *self.lagged.C)

    @property
    def input_delay(self) -> int:
        """The longest lag in `B` and `D`."""
        return max(*self.lagged.B, *self.lagged.D)

    @property
    def has_late_unknowns(self) -> bool:
        """Whether `Bf` or `Df` has a delay, as it may in a continuous plant."""
        return isinstance(self.Bf, dict) or isinstance(self.Df, dict)

    @property
    def lagged_unknowns(self) -> tuple[Lagged, Lagged]:
        """`Bf` and `Df`, each as `{lag: matrix}`."""
        Bf, Df = (terms if isinstance(terms, dict) else {0: terms} for terms in (self.Bf, self.Df))
        return Bf, Df

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed."""
        raise NotImplementedError

    def is_default(self, name: str) -> bool:
        """Whether that argument of the constructor was left out."""
        return name in self._defaults

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that rebuild this plant."""
        names = ("A", "B", "C", "D", "E", "Bf", "Df", "Bw", "Bv", "Dw", "Dv", "dt", "operating_point")
        names_of_signals = ("states", "inputs", "outputs", "unknowns")
        arguments = {name: getattr(self, name) for name in names + names_of_signals}
        if "Bw" in self._defaults:  # discretize keeps a default Bw as it is
            del arguments["Bw"]
        if self.sampling_error:
            arguments["sampling_error"] = self.sampling_error
        return arguments

    def _lagged(self, value: Numbers, name: str, rows: int | None, columns: int | None, why: str) -> Lagged:
        if type(value) is np.ndarray or not _is_lag_map(value):
            return {0: as_matrix(value, name, rows, columns, why)}
        if not value:
            raise InputError(f"{name} has no lags; give a matrix, or {{lag: matrix}}.")
        terms: Lagged = {}
        for key, item in value.items():
            lag = self._lag(key, name)
            if lag in terms:
                raise InputError(f"{name} has the lag {lag} twice; add the two matrices.")
            terms[lag] = as_matrix(item, f"{name}[{key}]", rows, columns, why)
            rows, columns = terms[lag].shape
        terms.setdefault(0, frozen(np.zeros_like(terms[lag])))
        return dict(sorted(terms.items()))

    def _lag(self, key: Any, name: str) -> float:
        try:
            lag = float(key)
        except (TypeError, ValueError, OverflowError):
            lag = np.nan
        if not 0 <= lag < np.inf:
            raise InputError(f"{name} has the lag {key!r}; lags are numbers, zero or more.")
        if self.dt == 0:
            return lag or 0
        if not lag.is_integer():
            raise InputError(f"{name} has the lag {key}, but lags count whole samples. Choose a dt that divides it.")
        require_within(lag, MAX_DELAY, f"A lag of {name}", "Sample more slowly.")
        return int(lag)

    def _pair(self, top: Numbers, bottom: Numbers, B: str, D: str, m: int, p: int) -> tuple[Lagged, Lagged]:
        """How one signal enters the state and the output equations; either part may be left out."""
        upper = None if top is None else self._lagged(top, B, m, None, "a row per row of A")
        columns = None if upper is None else upper[0].shape[1]
        if bottom is None or (isinstance(bottom, int | float) and bottom == 0 and upper is not None):
            lower = {0: frozen(np.zeros((p, columns or 0)))}
        else:
            why = "a row per output" + ("" if upper is None else f", and the columns of {B}")
            lower = self._lagged(bottom, D, p, columns, why)
        return upper or {0: frozen(np.zeros((m, lower[0].shape[1])))}, lower

    def _plain_pair(self, top: Numbers, bottom: Numbers, B: str, D: str, m: int, p: int) -> tuple[Array, Array]:
        upper, lower = self._pair(top, bottom, B, D, m, p)
        if len(upper) + len(lower) > 2:
            raise InputError(f"{B} and {D} cannot have lags; only A, B, C and D can.")
        return upper[0], lower[0]

    def _require_distinct_names(self) -> None:
        """Logs are read, and estimates written, by name. Only an output may share the name of a state."""
        for first, second in (("inputs", "outputs"), ("states", "unknowns")):
            if shared := set(getattr(self, first)) & set(getattr(self, second)):
                raise InputError(f"{min(shared)!r} is in both {first} and {second}; rename one of them.")

    def __repr__(self) -> str:
        sizes = ", ".join(f"{len(getattr(self, name))} {name}" for name in ("states", "inputs", "outputs", "unknowns"))
        return f"<System: {len(self.E)} equations, {sizes}, dt={self.dt:g}>"


def require_discrete(plant: Plant) -> None:
    """Refuse a continuous plant."""
    if plant.dt == 0:
        raise InputError(
            "The plant is continuous (dt=0). Discretise it first, with system.discretize(dt), "
            "or with discretize = dt in a design file."
        )


def _is_lag_map(value: Any) -> bool:
    return isinstance(value, Mapping) and not hasattr(value, "toarray")  # a sparse matrix can be a dict too


def _without_zeros(terms: Lagged) -> Lagged:
    return {lag: matrix for lag, matrix in terms.items() if not lag or matrix.any()}


def _as_given(terms: Lagged) -> Any:
    return terms[0] if len(terms) == 1 else dict(terms)


def _operating_point(given: Any, sizes: dict[str, int]) -> dict[str, Array]:
    if given is None:
        return {key: frozen(np.zeros(size)) for key, size in sizes.items()}
    if not isinstance(given, Mapping):
        raise InputError('operating_point must be a mapping such as {"x": ..., "u": ..., "y": ...}.')
    for key in given:
        as_choice(key, "A key of operating_point", sizes)
    return {key: as_vector(given.get(key, 0.0), f"operating_point[{key!r}]", size) for key, size in sizes.items()}
