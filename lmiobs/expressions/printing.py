"""Writes expressions of a graph as text that parses back to them."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from .graph import Graph

_SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(5)  # how tightly each kind of expression holds together
_INFIX = {
    "add": ("+", _SUM),
    "subtract": ("-", _SUM),
    "multiply": ("*", _PRODUCT),
    "divide": ("/", _PRODUCT),
    "power": ("**", _POWER),
}
_LINE = 100  # characters past which a part gets a name of its own. That also keeps the nesting within its limit


def written(graph: Graph, expression: int, name_of: Callable[[Any], str] = str, longest: int = 200) -> str:
    """One expression, for a message. A part that is longer than `longest` is shown as "..."."""
    texts: dict[int, tuple[str, int]] = {}
    for each in graph.needed([expression]):
        text, tightness = _text(graph, each, texts, name_of)
        texts[each] = (text, tightness) if len(text) <= longest or each == expression else ("...", _ATOM)
    return texts[expression][0]


def written_with_definitions(graph: Graph, expressions: Sequence[int], prefix: str) -> tuple[list[str], list[str]]:
    """Lines that define the long and the shared parts, whose names start with `prefix`; and each expression."""
    needed = graph.needed(expressions)
    uses = Counter([*expressions, *(operand for each in needed for operand in graph.nodes[each].operands)])
    texts: dict[int, tuple[str, int]] = {}
    definitions: list[str] = []
    for each in needed:
        text, tightness = _text(graph, each, texts, str)
        if graph.nodes[each].operands and (uses[each] > 1 or len(text) > _LINE):
            name = f"{prefix}{len(definitions) + 1}"
            definitions.append(f"{name} = {text}")
            text, tightness = name, _ATOM
        texts[each] = text, tightness
    return definitions, [texts[each][0] for each in expressions]


def _text(graph: Graph, each: int, texts: dict[int, tuple[str, int]], name_of: Callable[[Any], str]) -> tuple[str, int]:
    """A node's text and tightness, from the `texts` of its operands."""
    operation, operands, data = graph.nodes[each]

    def operand(place: int, least: int) -> str:
        text, tightness = texts[operands[place]]
        return text if tightness >= least else f"({text})"

    if operation == "number":
        return repr(data).removesuffix(".0"), _SIGN if data < 0 else _ATOM
    if operation == "variable":
        return name_of(data), _ATOM
    if operation == "negative":
        return f"-{operand(0, _POWER)}", _SIGN
    if operation in _INFIX:
        symbol, tightness = _INFIX[operation]
        left = operand(0, _ATOM if operation == "power" else tightness)
        return f"{left} {symbol} {operand(1, tightness + 1)}", tightness
    arguments = [texts[place][0] for place in operands]
    if data is not None:
        arguments += [str(list(data.x)), str(list(data.y))]
    return f"{operation}({', '.join(arguments)})", _ATOM
