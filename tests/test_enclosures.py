"""An enclosure holds every value of its expression. The witness is FLINT's ball arithmetic, at 200 bits."""

import operator

import numpy as np
import pytest
from flint import arb, ctx

from lmiobs.expressions.enclosure import enclose, may_jump
from lmiobs.expressions.graph import Graph, Table
from lmiobs.expressions.intervals import Interval, enclosures
from lmiobs.expressions.operations import OPERATIONS

TABLE = Table((-1.0, 0.1, 0.7, 3.0), (2.0, -0.3, -0.3, 5.0))


def table_piece(a):
    i = sum(a >= arb(x) for x in TABLE.x[1:-1])
    return arb(TABLE.x[i]), arb(TABLE.y[i]), (arb(TABLE.y[i + 1]) - TABLE.y[i]) / (arb(TABLE.x[i + 1]) - TABLE.x[i])


UNARY = {name: getattr(arb, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")}
UNARY |= {name: getattr(arb, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "floor", "ceil")}
UNARY |= {
    "log2": lambda a: a.log() / arb(2).log(),
    "log10": lambda a: a.log() / arb(10).log(),
    "abs": abs,
    "negative": operator.neg,
    "sign": lambda a: arb(int(a > 0) - int(a < 0)),
    "table": lambda a: table_piece(a)[1] + table_piece(a)[2] * (a - table_piece(a)[0]),
    "table_slope": lambda a: table_piece(a)[2],
}
BINARY = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "ratio": operator.truediv,
    "power": operator.pow,
    "atan2": arb.atan2,
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "min": lambda a, b: a if a < b else b,
    "max": lambda a, b: a if a > b else b,
    "above": lambda a, b: arb(int(a > b)),
}


@pytest.fixture(autouse=True)
def precision(monkeypatch):
    monkeypatch.setattr(ctx, "prec", 200)


def random_intervals(rng, count=150):
    """Wide and narrow ones and single points, from 1e-200 to 1e3 in size, some ending on special numbers."""
    centres = rng.normal(size=count) * 10.0 ** rng.choice([-200, -9, -1, 0, 0, 0, 1, 3], count)
    centres = np.where(rng.random(count) < 0.2, rng.choice([0, 1, -1, np.pi / 2, np.pi, 0.1], count), centres)
    widths = rng.choice([0, 0, 1e-15, 1e-3, 0.5, 4], (2, count)) * rng.random((2, count))
    return Interval(centres - widths[0], centres + widths[1])


def assert_holds(found, exact, operands, rng):
    defined = np.flatnonzero(~np.isnan(found.low))
    assert len(defined) > 10
    for i in defined:
        for _ in range(4):
            point = [
                rng.choice([x.low[i], x.high[i], np.clip(rng.uniform(x.low[i], x.high[i]), x.low[i], x.high[i])])
                for x in operands
            ]
            value = exact(*map(arb, point))
            assert value.is_finite() and not value < arb(found.low[i]) and not value > arb(found.high[i]), point


def test_every_operation_has_a_witness():
    assert {*UNARY, *BINARY} == {*OPERATIONS, "table", "table_slope"}


@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_each_operation_holds_its_exact_results(name):
    graph, rng = Graph(), np.random.default_rng(0)
    box = {key: random_intervals(rng) for key in ("a" if name in UNARY else "ab")}
    expression = graph.apply(name, *map(graph.variable, box), table=TABLE if "table" in name else None)
    assert_holds(enclosures(graph, [expression], box)[0], (UNARY | BINARY)[name], box.values(), rng)


@pytest.mark.parametrize("exponent", [2, 3, -1, -2, 0.5, 1.7, -0.3])
def test_fixed_powers(exponent):
    graph, rng = Graph(), np.random.default_rng(1)
    expression, x = graph.apply("power", graph.variable("a"), graph.number(exponent)), random_intervals(rng)
    assert_holds(enclosures(graph, [expression], {"a": x})[0], lambda a: a**exponent if a else arb(0), [x], rng)


@pytest.mark.parametrize(
    "name, ends", [("sqrt", (-1e-300, 1)), ("log", (0, 1)), ("tan", (1, 2)), ("asin", (0, 1.1)), ("atanh", (0, 1))]
)
def test_a_point_without_a_value_is_never_overlooked(name, ends):
    graph = Graph()
    assert np.isnan(enclose(graph, graph.apply(name, graph.variable("a")), {"a": ends})).all()


def test_cutting_makes_an_enclosure_tight():
    graph = Graph()
    a, b = graph.variable("a"), graph.variable("b")
    hump = graph.divide(a, graph.add(graph.one, graph.multiply(a, a)))  # its enclosure in one piece has no bounds
    low, high = enclose(graph, hump, {"a": (-3e3, 5e3)})
    assert -0.502 < low <= -0.5 and 0.5 <= high < 0.502
    low, high = enclose(graph, graph.multiply(hump, graph.apply("cos", b)), {"a": (0, 3), "b": (-1, 1)})
    assert -0.002 < low <= 0 and 0.5 <= high < 0.502


def test_a_spike_that_no_grid_would_meet_is_inside():
    graph = Graph()
    offset = graph.multiply(graph.subtract(graph.variable("a"), graph.number(0.7310585)), graph.number(1e9))
    spike = graph.apply("exp", graph.apply("negative", graph.apply("power", offset, graph.number(2))))
    assert 1 <= enclose(graph, spike, {"a": (0, 10)})[1] < 1.01


def test_jumps_are_told_from_corners():
    graph = Graph()
    a, b, box = graph.variable("a"), graph.variable("b"), {"a": (-1, 1), "b": (-2, -1)}
    sign = graph.apply("sign", a)
    jumps = [sign, graph.apply("floor", a), graph.apply("atan2", a, b), graph.multiply(sign, b)]
    corners = [
        graph.apply("abs", a),
        graph.multiply(sign, graph.multiply(a, a)),
        graph.apply("sign", b),
        graph.apply("atan2", b, a),
    ]
    assert [may_jump(graph, each, "ab", box) for each in jumps + corners] == [True] * 4 + [False] * 4
