"""Splits equations into a linear part and nonlinear terms, each a function of a few linear combinations.

A certificate lets every slope of every term vary by itself, so each needless one loses plants. Hence:

- Constant factors are taken out and products are put in one order, so that a term that appears twice is one term.
- A term that only one other term reads becomes a part of that one, if that leaves fewer slopes.
- Terms that have the same arguments, and enter the equations alike, are added up.

A factor that depends on a parameter stays a term of its own, so that its slope can follow the parameter.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...expressions.graph import Graph

Sum = dict[int, float]  # the weight of each atom: a variable, a term, or an expression of known inputs, such as 1
_ALIKE = 1e-12  # weights that agree this well differ only by the order in which their constants were multiplied


class Argument(NamedTuple):
    """The key of a term's argument."""

    place: int


class Term(NamedTuple):
    """`expression` reads its `Argument`s and known inputs. `atom` is the same, as a function of the plant's signals."""

    atom: int
    expression: int
    arguments: list[Sum]  # of states, noises and earlier terms


class Splitter:
    """Works in a `graph` of its own. The variables with the `known` keys are inputs, and some are `parameters`."""

    def __init__(self, graph: Graph, known: Collection[Any], parameters: Collection[Any]) -> None:
        self._graph, self._known, self._parameters = graph, known, parameters
        self._uncertain: set[int] = set()  # the atoms that the observer does not know
        self._parts: dict[int, dict[int, Sum]] = {}  # for each term: the sums that it is a function of, by their nodes
        self._factors: dict[int, dict[int, int]] = {}  # for each product: the power of each factor
        self._sums: dict[int, Sum] = {}  # the sum that a factor's node stands for
        self._scheduled: set[int] = set()  # the terms that are a function of parameters times a sum

    def split(self, expressions: Sequence[int]) -> tuple[list[Sum], list[Term]]:
        """Each expression as a sum of atoms, and the terms among those. A term reads only terms before it."""
        sums: dict[int, Sum] = {}
        for each in self._graph.needed(expressions):
            sums[each] = self._sum_of(each, [sums[operand] for operand in self._graph.nodes[each].operands])
        rows = [sums[each] for each in expressions]
        atoms = self._reached(rows)
        readers = Counter(atom for row in rows for atom in row)
        readers.update(
            atom for term in atoms for atom in {atom for part in self._parts[term].values() for atom in part}
        )
        inner: set[int] = set()
        for term in atoms:
            own = {atom for part in self._parts[term].values() for atom in part if atom in self._parts}
            own = {atom for atom in own - self._scheduled if readers[atom] == 1}
            separate = len(self._directions(term, inner)) + sum(len(self._directions(atom, inner)) - 1 for atom in own)
            if term not in self._scheduled and len(self._directions(term, inner | own)) <= separate:
                inner |= own
        return self._added_up(rows, [self._term(atom, inner) for atom in atoms if atom not in inner])

    def is_known(self, atom: int) -> bool:
        """Whether it reads only known inputs."""
        return atom not in self._uncertain

    def _sum_of(self, node: int, operands: list[Sum]) -> Sum:
        graph, (operation, _, data) = self._graph, self._graph.nodes[node]
        if operation == "number":
            return {graph.one: data} if data else {}
        if operation == "variable":
            if data not in self._known:
                self._uncertain.add(node)
            return {node: 1.0}
        if operation in ("add", "subtract", "negative"):
            return _combined(
                zip({"add": (1, 1), "subtract": (1, -1), "negative": (-1,)}[operation], operands, strict=True)
            )
        if operation == "multiply" and all(map(self._is_linear, operands)):
            # (a + α)(b + β) = a b + β a + α b + α β, so that x (1 - y) and y (x - 2) share the term x y.
            (α, a), (β, b) = ((each.get(graph.one, 0.0), _without(each, graph.one)) for each in operands)
            return _combined([(1, self._product([(a, 1), (b, 1)])), (β, a), (α, b), (α * β, {graph.one: 1.0})])
        if operation in ("multiply", "divide") and (operands[1] or operation == "multiply"):
            return self._product([(operands[0], 1), (operands[1], 1 if operation == "multiply" else -1)])
        exponent = operands[1].get(graph.one) if operation == "power" and operands[1].keys() == {graph.one} else None
        if exponent is not None and exponent.is_integer() and operands[0]:
            return self._product([(operands[0], int(exponent))])
        size, power = 1.0, {"sqrt": 0.5, "abs": 1.0, "sign": 0.0, "power": exponent}.get(operation)
        if power is not None and operands[0]:  # a positive factor comes out of a root
            size = abs(self._leading(operands[0]))
            operands, size = [_combined([(1 / size, operands[0])]), *operands[1:]], size**power
        nodes = [self._node(each) for each in operands]
        return {self._atom(graph.apply(operation, *nodes, table=data), nodes): size}

    def _is_linear(self, total: Sum) -> bool:
        """Whether it is a constant plus variables that are not known."""
        return all(atom == self._graph.one or (atom in self._uncertain and atom not in self._parts) for atom in total)

    def _product(self, factors: list[tuple[Sum, int]]) -> Sum:
        """A product of whole powers of sums, as a weight times one atom, unless it is linear."""
        if not all(total for total, _ in factors):
            return {}
        weight, powers = 1.0, Counter[int]()
        for total, power in factors:
            leading = self._leading(total)
            weight, node = weight * leading**power, self._node(_combined([(1 / leading, total)]))
            powers.update({base: power * own for base, own in self._factors.get(node, {node: 1}).items()})
        bases = {base: power for base, power in sorted(powers.items()) if power and base != self._graph.one}
        known = {base: power for base, power in bases.items() if all(map(self.is_known, self._sums[base]))}
        if known == bases or not any(key in self._parameters for key in self._graph.variables(known)):
            return _combined([(weight, self._monomial(bases))])
        factor = self._node(self._monomial(known))
        rest = self._node(self._monomial({base: power for base, power in bases.items() if base not in known}))
        self._scheduled.add(atom := self._atom(self._graph.multiply(factor, rest), [factor, rest]))
        self._factors[atom] = bases
        return {atom: weight}

    def _monomial(self, powers: dict[int, int]) -> Sum:
        graph, node = self._graph, self._graph.one
        if list(powers.values()) == [1]:
            return self._sums[next(iter(powers))]
        for base, power in powers.items():
            node = graph.multiply(node, graph.apply("power", base, graph.number(power)))
        self._factors[node] = powers
        return {self._atom(node, list(powers)): 1.0}

    def _leading(self, total: Sum) -> float:
        """The weight of its first atom that is not known, or else of its last."""
        return total[min(total.keys() & self._uncertain, default=max(total))]

    def _node(self, total: Sum) -> int:
        """One expression for a sum. Its weights are cut to 14 digits, so that rounding does not tell two apart."""
        total = {atom: float(f"{total[atom]:.14g}") for atom in sorted(total)}
        self._sums[node := self._graph.combination(total.values(), total)] = total
        return node

    def _atom(self, node: int, parts: list[int]) -> int:
        """Note that `node` is a function of those sums."""
        if not all(self.is_known(atom) for part in parts for atom in self._sums[part]):
            self._uncertain.add(node)
            self._parts[node] = {part: self._sums[part] for part in parts}
        return node

    def _reached(self, rows: list[Sum]) -> list[int]:
        """The terms that the rows read, however indirectly."""
        found, waiting = set[int](), [atom for row in rows for atom in row]
        while waiting:
            if (atom := waiting.pop()) in self._parts and atom not in found:
                found.add(atom)
                waiting += [other for part in self._parts[atom].values() for other in part]
        return sorted(found)

    def _exposed(self, part: Sum, inner: set[int]) -> Sum:
        return {atom: weight for atom, weight in part.items() if atom in self._uncertain and atom not in inner}

    def _directions(self, term: int, inner: set[int]) -> list[Sum]:
        """Independent sums of which the term is a function, if the `inner` terms are parts of those that read them."""
        candidates, chosen = [], list[Sum]()
        for part in self._parts[term].values():
            candidates += [self._exposed(part, inner)]
            candidates += [each for atom in part.keys() & inner for each in self._directions(atom, inner)]
        for candidate in sorted(filter(None, candidates), key=lambda each: (len(each), sorted(each))):
            if _weights_in(chosen, candidate) is None:
                chosen.append(_combined([(1 / self._leading(candidate), candidate)]))
        return chosen

    def _term(self, atom: int, inner: set[int]) -> Term:
        graph, arguments = self._graph, self._directions(atom, inner)
        variables = [graph.variable(Argument(i)) for i in range(len(arguments))]

        def of_sum(part: Sum) -> int:
            exposed = self._exposed(part, inner)
            rest = {each: weight for each, weight in part.items() if each not in exposed}
            others = graph.combination(rest.values(), [of_term(each) if each in inner else each for each in rest])
            return graph.add(
                graph.combination(_weights_in(arguments, exposed) or [0] * len(variables), variables), others
            )

        def of_term(term: int) -> int:
            new = {node: of_sum(part) for node, part in self._parts[term].items()}

            def rebuilt(node: int) -> int:
                operation, operands, data = graph.nodes[node]
                if node in new or not operands:
                    return new.get(node, node)
                return graph.apply(operation, *map(rebuilt, operands), table=data)

            return rebuilt(term)

        return Term(atom, of_term(atom), arguments)

    def _added_up(self, rows: list[Sum], terms: list[Term]) -> tuple[list[Sum], list[Term]]:
        graph, kept = self._graph, list[Term]()
        apart = self._scheduled | {atom for term in terms for argument in term.arguments for atom in argument}
        columns = {term.atom: {i: row[term.atom] for i, row in enumerate(rows) if term.atom in row} for term in terms}
        for term in terms:
            for i, other in enumerate(kept):
                is_alike = other.arguments == term.arguments and not {term.atom, other.atom} & apart
                if is_alike and (ratio := _weights_in([columns[other.atom]], columns[term.atom])):
                    atom = graph.combination([1, *ratio], [other.atom, term.atom])
                    kept[i] = Term(
                        atom, graph.combination([1, *ratio], [other.expression, term.expression]), term.arguments
                    )
                    self._uncertain.add(atom)
                    columns[atom] = columns[other.atom]
                    for row in columns[atom]:
                        rows[row] = _without(_without(rows[row], term.atom), other.atom) | {atom: columns[atom][row]}
                    break
            else:
                kept.append(term)
        return rows, kept


def _combined(pairs: Iterable[tuple[float, Sum]]) -> Sum:
    total: Sum = {}
    for factor, part in pairs:
        for atom, weight in part.items():
            total[atom] = total.get(atom, 0.0) + factor * weight
    return {atom: weight for atom, weight in total.items() if weight}


def _without(total: Sum, atom: int) -> Sum:
    return {other: weight for other, weight in total.items() if other != atom}


def _weights_in(basis: list[Sum], target: Sum) -> list[float] | None:
    """Those with which independent sums make the `target`; None if none do. Units do not matter to that."""
    atoms = sorted({atom for each in basis for atom in each})
    if not target or not target.keys() <= {*atoms}:
        return None
    matrix = np.array([[each.get(atom, 0.0) for each in (*basis, target)] for atom in atoms])
    matrix /= np.abs(matrix).max(axis=1, keepdims=True)
    sizes = np.abs(matrix).max(axis=0)
    matrix /= sizes
    weights = np.linalg.lstsq(matrix[:, :-1], matrix[:, -1])[0]
    weights = np.where(np.abs(weights) > _ALIKE, weights, 0.0)
    if (np.abs(matrix[:, :-1] @ weights - matrix[:, -1]) > _ALIKE * (np.abs(matrix) @ np.r_[np.abs(weights), 1])).any():
        return None
    return [float(f"{weight:.14g}") for weight in weights * sizes[-1] / sizes[:-1]]
