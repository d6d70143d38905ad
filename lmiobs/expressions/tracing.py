"""Records what a Python function does to its arguments, as expressions of a graph.

The function is called once, with arrays of `Traced` objects in place of numbers. Their arithmetic adds nodes.
"""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from .graph import Graph
from .operations import FACTORS, OPERATIONS
from .parsing import NO_BRANCHES, Mistake, checked_table

# NumPy's functions by name: those that are one operation, and those that are written with others.
_OPERATIONS = {function.__name__: name for name, function in OPERATIONS.items() if isinstance(function, np.ufunc)}
_OPERATIONS |= {"fabs": "abs", "fmin": "min", "fmax": "max", "float_power": "power"}
_COMPOSED: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: np.sign(x) * abs(x) ** (1 / 3),
    "exp2": lambda x: 2**x,
    "expm1": lambda x: np.exp(x) - 1,
    "log1p": lambda x: np.log(1 + x),
    "deg2rad": lambda x: x * FACTORS["radians"],
    "radians": lambda x: x * FACTORS["radians"],
    "rad2deg": lambda x: x * FACTORS["degrees"],
    "degrees": lambda x: x * FACTORS["degrees"],
}
_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "heaviside")


def traced_vector(graph: Graph, names: Sequence[str]) -> "TracedArray":
    """A vector of variables, whose keys are these names."""
    return np.array([Traced(graph, graph.variable(name)) for name in names], object).view(TracedArray)


def expression_of(graph: Graph, value: Any) -> int:
    """The expression of something that a traced function has computed, which may be a plain number."""
    if isinstance(value, Traced):
        return value.expression
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise Mistake(f"computes with {value!r:.60}, which is no finite real number")
    return graph.number(float(value))


def _branch(*_: Any, **__: Any) -> NoReturn:
    raise Mistake(f"branches on a value. {NO_BRANCHES}: here np.minimum, np.maximum, np.sign and np.interp")


def _on_entries(name: str, *arguments: Any) -> Any:
    """NumPy's function of that name, for one entry of each of its arguments."""
    traced = next((argument for argument in arguments if isinstance(argument, Traced)), None)
    if name in _COMPOSED:
        return _COMPOSED[name](*arguments)
    if traced is None:
        return getattr(np, name)(*arguments)
    if name in _COMPARISONS:
        _branch()
    if name not in _OPERATIONS:
        raise Mistake(f"calls np.{name}, whose slope is not known. Write it with arithmetic and the usual functions")
    operands = [expression_of(traced.graph, argument) for argument in arguments]
    return Traced(traced.graph, traced.graph.apply(_OPERATIONS[name], *operands))


def _plain(value: Any) -> Any:
    """`value` as an array that NumPy handles by itself."""
    return np.asarray(value, object)


def _kept_traced(result: Any) -> Any:
    return result.view(TracedArray) if isinstance(result, np.ndarray) and result.dtype == object else result


def _ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    """What NumPy calls for a universal function of something traced."""
    if ufunc.signature is None:  # unlike matmul, it works entry by entry
        name = ufunc.__name__
        ufunc = np.frompyfunc(lambda *entries: _on_entries(name, *entries), ufunc.nin, 1, identity=ufunc.identity)
    result = getattr(ufunc, method)(*map(_plain, inputs), **options)
    if out is None:
        return _kept_traced(result)
    if out[0].dtype != object:  # as in `total += x`, for an array of numbers: the name is bound to the result
        return _kept_traced(result)
    out[0][...] = result
    return out[0]


def _function(*call: Any) -> Any:
    """What NumPy calls for any other function of something traced."""
    _, function, _, arguments, options = call
    if function is np.clip:
        return _clipped(*arguments, **options)
    if function is np.interp:
        return _kept_traced(
            np.frompyfunc(lambda x: _interpolated(x, *arguments[1:], **options), 1, 1)(_plain(arguments[0]))
        )
    if function is np.linalg.solve or function is np.linalg.inv:
        if any(isinstance(entry, Traced) for entry in _plain(arguments[0]).flat):
            raise Mistake("inverts a matrix that depends on its arguments. Write that inverse out")
        inverse = np.linalg.inv(np.array(arguments[0], float))
        return inverse @ arguments[1] if function is np.linalg.solve else inverse
    return _kept_traced(function._implementation(*arguments, **options))


def _clipped(x: Any, a_min: Any = None, a_max: Any = None) -> Any:
    x = x if a_min is None else np.maximum(x, a_min)
    return x if a_max is None else np.minimum(x, a_max)


def _interpolated(x: Any, xp: Any, fp: Any) -> Any:
    """`np.interp`, which holds the values at the ends, where a table goes straight on."""
    if not isinstance(x, Traced):
        return np.interp(x, xp, fp)
    table = checked_table(np.array(xp, float).tolist(), np.array(fp, float).tolist())
    inside = _clipped(x, table.x[0], table.x[-1])
    return Traced(x.graph, x.graph.apply("table", inside.expression, table=table))


def _operators(name: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The methods for `self op other` and for `other op self`."""

    def method(*operands: Any) -> Any:
        if any(isinstance(operand, np.ndarray | list | tuple) for operand in operands):
            return getattr(np, name)(*operands)
        return _on_entries(name, *operands)

    return method, lambda self, other: method(other, self)


class Traced:
    """Stands for a number while a function is traced."""

    def __init__(self, graph: Graph, expression: int) -> None:
        self.graph, self.expression = graph, expression

    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("subtract")
    __mul__, __rmul__ = _operators("multiply")
    __truediv__, __rtruediv__ = _operators("divide")
    __pow__, __rpow__ = _operators("power")
    __neg__, __pos__, __abs__ = (_operators(name)[0] for name in ("negative", "positive", "absolute"))
    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _branch
    __array_ufunc__: Any = _ufunc
    __array_function__: Any = _function

    def __float__(self) -> NoReturn:
        raise Mistake(
            "turns a value into a plain number. Use NumPy's functions in place of those of math; and return a list, "
            "or fill np.zeros_like(x), in place of an array of floats"
        )

    def __mod__(self, divisor: Any) -> Any:
        return self - divisor * np.floor(self / divisor)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """For a plain array of objects, `np.sin` calls each entry's method `sin`."""
        if name not in _OPERATIONS and name not in _COMPOSED:
            raise AttributeError(name)
        return lambda *others: _on_entries(name, self, *others)


class TracedArray(np.ndarray):
    """An array of `Traced` entries. A plain one would compare them to find `np.maximum` or `np.sign`."""

    __array_ufunc__: Any = _ufunc
    __array_function__: Any = _function
