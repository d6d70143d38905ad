"""Reads arithmetic into a graph. Python's parser finds the structure; only known operations are taken from it."""

import ast
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import TypeAlias

from ..errors import suggest
from ..limits import MAX_FORMULA_DEPTH
from .graph import Graph, Table
from .operations import FACTORS, SPELLINGS, operand_count

# An expression of the graph; or a list of them, which only `table` takes.
Value: TypeAlias = int | tuple[int, ...]
Functions: TypeAlias = Mapping[str, Callable[[list[int]], int]]

_OPERATORS = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_BRANCH = re.compile(r"[<>?]|!=|==|\bif\b.*\belse\b|\b(?:if|if_else|ifelse|where)\s*\(")
_MODULE = re.compile(r"\b(?:np|numpy|math|ca|casadi)\.(?=\w)")
_ONLY_ARITHMETIC = "may hold only numbers, names, + - * / **, brackets and the usual functions"
NO_BRANCHES = "Write the choice with min, max, abs, sign or table, whose slopes are known"


class Mistake(Exception):
    """What is wrong with an expression, worded to follow its name: "has the unknown function 'sine'"."""


class Syntax:
    """The structure of one expression, and the `names` that it uses."""

    def __init__(self, text: str) -> None:
        plain = " ".join(text.replace("−", "-").split())
        _require_arithmetic(plain)
        # Each name gets an underscore, so that lambda is a name like any other. Python normalises names; we do not.
        self._spellings = {unicodedata.normalize("NFKC", f"_{name}"): name for name in _NAME.findall(plain)}
        try:
            self._tree = ast.parse(_NAME.sub(r"_\g<0>", plain), mode="eval").body
        except (SyntaxError, ValueError):
            raise Mistake("is not arithmetic. Check its brackets, and write each product with *") from None
        except (RecursionError, MemoryError):
            raise Mistake("is not arithmetic of a length that can be parsed. Give names to its parts") from None
        nodes = list(ast.walk(self._tree))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        words = (node.id for node in nodes if isinstance(node, ast.Name) and node not in called)
        self.names = list(dict.fromkeys(self._spellings.get(word, word) for word in words))

    @property
    def name(self) -> str | None:
        """The name, if the expression is nothing but one."""
        return self.names[0] if isinstance(self._tree, ast.Name) else None

    def build(self, graph: Graph, meaning: Callable[[str], Value], functions: Functions | None = None) -> int:
        """The expression in `graph`. `meaning` gives that of a name, and `functions` are any beyond the usual ones."""
        builder = _Builder(graph, lambda word: meaning(self._spellings.get(word, word)), functions or {})
        return builder.scalar(self._tree, MAX_FORMULA_DEPTH)


def _require_arithmetic(text: str) -> None:
    if _BRANCH.search(text):
        raise Mistake(f"branches on a value. {NO_BRANCHES}")
    if module := _MODULE.search(text):
        raise Mistake(f"has {module[0]!r} before a name. Leave that out, as in sin(x)")
    if stray := re.search(r"[^\w\s.,+\-*/()\[\]]", text):
        raise Mistake(
            "has ^, but a power is written **" if stray[0] == "^" else f"has {stray[0]!r}, which is no arithmetic"
        )


class _Builder:
    def __init__(self, graph: Graph, meaning: Callable[[str], Value], functions: Functions) -> None:
        self._graph, self._meaning, self._functions = graph, meaning, functions

    def scalar(self, node: ast.expr, depth: int) -> int:
        """The expression of a node of Python's tree, which may nest `depth` levels deeper."""
        value = self._value(node, depth)
        if isinstance(value, tuple):
            raise Mistake("has a list where a number belongs. Only table takes lists, and brackets are ( and )")
        return value

    def _value(self, node: ast.expr, depth: int) -> Value:
        if not depth:
            raise Mistake(f"is nested deeper than the limit of {MAX_FORMULA_DEPTH}. Give names to its parts")
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                return self._graph.number(number)
            case ast.Name(id=word):
                return self._meaning(word)
            case ast.List(items) | ast.Tuple(items):
                return tuple(self.scalar(item, depth - 1) for item in items)
            case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
                return self._chain(node, depth)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.scalar(operand, depth - 1)
            case ast.UnaryOp(ast.USub(), operand):
                return self._graph.apply("negative", self.scalar(operand, depth - 1))
            case ast.Call(ast.Name(id=word), arguments, []):
                return self._call(word[1:], arguments, depth - 1)
            case ast.Subscript():
                raise Mistake("has an index. Give each signal a name of its own")
        raise Mistake(_ONLY_ARITHMETIC)

    def _chain(self, node: ast.expr, depth: int) -> int:
        """A long sum nests to the left in Python's tree. That is no depth to a reader, so it is taken in a loop."""
        links = []
        while isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            links.append((_OPERATORS[type(node.op)], node.right))
            node = node.left
        result = self.scalar(node, depth - 1)
        for operation, right in reversed(links):
            result = self._graph.apply(operation, result, self.scalar(right, depth - 1))
        return result

    def _call(self, name: str, arguments: Sequence[ast.expr], depth: int) -> int:
        graph, known = self._graph, [*SPELLINGS, *FACTORS, "table", *self._functions]
        if name not in known:
            raise Mistake(f"has the unknown function {name!r}. {suggest(name, known)}".rstrip("."))
        if name == "table":
            require_arguments(name, len(arguments), 3)
            points = [self._value(argument, depth) for argument in arguments[1:]]
            return graph.apply("table", self.scalar(arguments[0], depth), table=_table(graph, *points))
        operands = [self.scalar(argument, depth) for argument in arguments]
        if name in self._functions:
            return self._functions[name](operands)
        if name in FACTORS:
            require_arguments(name, len(operands), 1)
            return graph.multiply(operands[0], graph.number(FACTORS[name]))
        operation = SPELLINGS[name]
        if operation in ("min", "max", "hypot") and len(operands) > 2:
            return reduce(lambda left, right: graph.apply(operation, left, right), operands)
        require_arguments(name, len(operands), operand_count(operation))
        return graph.apply(operation, *operands)


def require_arguments(function: str, given: int, wanted: int) -> None:
    """Refuse a call with the wrong number of arguments."""
    if given != wanted:
        raise Mistake(f"gives {function} {given} arguments, but it takes {wanted}")


def _table(graph: Graph, *points: Value) -> Table:
    lists = [[graph.value_of(item) for item in items] if isinstance(items, tuple) else [None] for items in points]
    x, y = ([value for value in values if value is not None] for values in lists)
    if [x, y] != lists:
        raise Mistake("gives table points that are not lists of constants. Write table(x, [0, 1, 2], [0, 3, 4])")
    return checked_table(x, y)


def checked_table(x: Sequence[float], y: Sequence[float]) -> Table:
    """The table through these points."""
    if len(x) != len(y) or len(x) < 2:
        raise Mistake(f"gives table {len(x)} arguments and {len(y)} values. It needs as many of each, and two at least")
    for before, after in pairwise(x):
        if not after > before:
            raise Mistake(f"gives table arguments that do not rise: {after:g} follows {before:g}. Sort them")
    return Table(tuple(x), tuple(y))
