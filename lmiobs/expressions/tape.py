"""Expressions as a *tape*: a constant list of instructions, which the core interprets.

The registers hold the arguments, then the numbers, then the result of each instruction in turn. An instruction reads
only registers before its own, and there are no jumps. So a tape ends after its last instruction, whatever it holds.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.binding import Fields, core
from .graph import Graph, Table

_LONGEST_PRODUCT = 16  # a whole power up to this is multiplied out, in 6 products at most; pow() takes as long as 20


class Instruction(NamedTuple):
    """An operation on registers. For a table, the second operand is its number.

    Beyond a graph's operations there are "multiply_add", which is `a b + c`, and "multiply_subtract", `c - a b`. They
    also stand for all plain sums and products, so that the interpreter has few cases to tell apart.
    """

    operation: str
    operands: tuple[int, ...]


class Tape:
    """Instructions in sections, which can be run one without another.

    `sections` lists the expressions that each must compute. A section may name an earlier one that is always run before
    it, in `after`, and then reads that one's results.
    """

    def __init__(
        self, graph: Graph, arguments: Sequence[Hashable], sections: Sequence[Sequence[int]], after: dict[int, int]
    ) -> None:
        self._graph, self.arguments = graph, list(arguments)
        self.instructions: list[Instruction] = []
        self.tables: list[Table] = []
        orders = [graph.needed(expressions) for expressions in sections]
        constants = {graph.value_of(each) for order in orders for each in order}
        self.numbers = sorted({0.0, 1.0} | {value for value in constants if value is not None})
        self.first_result = len(self.arguments) + len(self.numbers)
        self._number_at = {value: len(self.arguments) + i for i, value in enumerate(self.numbers)}
        self._argument_at = {key: i for i, key in enumerate(self.arguments)}

        self.starts = [0]  # section i has the instructions from starts[i] up to starts[i + 1]
        self.results: list[list[int]] = []  # the register of each of its expressions
        computed: list[dict[int, int]] = []
        for section, (expressions, order) in enumerate(zip(sections, orders, strict=True)):
            earlier = computed[after[section]] if section in after else {}
            registers = {each: earlier[each] for each in order if each in earlier}
            self._add_section(expressions, order, registers)
            computed.append(registers)
            self.results.append([registers[each] for each in expressions])
            self.starts.append(len(self.instructions))

    def _add_section(self, expressions: Sequence[int], order: list[int], registers: dict[int, int]) -> None:
        nodes = self._graph.nodes
        new = [each for each in order if each not in registers]
        uses = Counter([*expressions, *(operand for each in new for operand in nodes[each].operands)])
        products = {each for each in new if nodes[each].operation == "multiply" and uses[each] == 1}
        fused: dict[int, int] = {}  # for a sum, the product that only it uses, and that it computes on the way
        for each in new:
            operation, operands, _ = nodes[each]
            candidates = operands[::-1] if operation == "add" else operands[1:] if operation == "subtract" else ()
            if (product := next((operand for operand in candidates if operand in products), None)) is not None:
                fused[each] = product
        skipped = set(fused.values())
        for each in new:
            if each in fused:
                operation, operands, _ = nodes[each]
                rest = operands[0] if operands[1] == fused[each] else operands[1]
                factors = [registers[factor] for factor in nodes[fused[each]].operands]
                registers[each] = self._emit(f"multiply_{operation}", *factors, registers[rest])
            elif each not in skipped:
                registers[each] = self._register_of(each, registers)

    def _register_of(self, expression: int, registers: dict[int, int]) -> int:
        operation, operands, data = self._graph.nodes[expression]
        if operation == "variable":
            return self._argument_at[data]
        if operation == "number":
            return self._number_at[data]
        a, b, zero, one = registers[operands[0]], registers[operands[-1]], self._number_at[0], self._number_at[1]
        exponent = self._graph.value_of(operands[-1])
        if operation in ("add", "subtract"):
            return self._emit(f"multiply_{operation}", b, one, a)
        if operation == "multiply":
            return self._emit("multiply_add", a, b, zero)
        if operation == "negative":
            return self._emit("multiply_subtract", a, one, zero)
        if operation == "power" and exponent is not None and abs(exponent) <= _LONGEST_PRODUCT:
            return self._power(a, b, exponent)
        if data is not None:
            if data not in self.tables:
                self.tables.append(data)
            return self._emit(operation, a, self.tables.index(data))
        return self._emit(operation, *(registers[operand] for operand in operands))

    def _power(self, base: int, exponent_register: int, exponent: float) -> int:
        if exponent == 0.5:
            return self._emit("sqrt", base)
        if not exponent.is_integer():
            return self._emit("power", base, exponent_register)
        result, zero = base, self._number_at[0]
        for digit in f"{abs(int(exponent)):b}"[1:]:  # square and multiply
            result = self._emit("multiply_add", result, result, zero)
            if digit == "1":
                result = self._emit("multiply_add", result, base, zero)
        return result if exponent > 0 else self._emit("divide", self._number_at[1], result)

    def _emit(self, operation: str, *operands: int) -> int:
        self.instructions.append(Instruction(operation, operands))
        return self.first_result + len(self.instructions) - 1


def tape_fields(tape: Tape) -> Fields:
    """The core's struct for a tape. The core trusts every index in it, so each is checked here."""
    lib, code = core().lib, np.zeros((len(tape.instructions), 4), np.intc)
    for i, (operation, operands) in enumerate(tape.instructions):
        limits = [tape.first_result + i] * len(operands)
        if operation in ("table", "table_slope"):
            limits[1] = len(tape.tables)
        if not all(0 <= operand < limit for operand, limit in zip(operands, limits, strict=True)):
            raise ValueError(f"Instruction {i} of the tape reads what has not been computed.")
        code[i, : 1 + len(operands)] = getattr(lib, f"LMI_{operation.upper()}"), *operands
    return {
        "arguments": len(tape.arguments),
        "constants": len(tape.numbers),
        "length": len(code),
        "numbers": tape.numbers,
        "code": code,
        "starts": tape.starts,
        "tables": {
            "count": len(tape.tables),
            "starts": np.cumsum([0, *(len(table.x) for table in tape.tables)]),
            "x": [value for table in tape.tables for value in table.x],
            "y": [value for table in tape.tables for value in table.y],
        },
    }
