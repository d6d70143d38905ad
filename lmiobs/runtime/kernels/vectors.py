"""Operations on the range `start:stop` of contiguous vectors, written in explicit SIMD. Only kernels can call them.

The ranges here hold a few dozen numbers. Left to itself, the compiler gives each such loop overlap checks and several
unrolled versions, which run slower than these and take far longer to compile. Nothing checks bounds, and
a target must not overlap a source.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..stage import LANES

_INDEX, _DOUBLE = ir.IntType(64), ir.DoubleType()
_FUSED = ("contract",)


class _Lanes:
    """Emits instructions on `count` numbers from the index `at`."""

    def __init__(self, builder: Any, at: Any, count: int) -> None:
        self.builder, self.at, self.type = builder, at, ir.VectorType(_DOUBLE, count)

    def _address(self, data: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [self.at]), self.type.as_pointer())

    def load(self, data: Any) -> Any:
        return self.builder.load(self._address(data), align=8)

    def store(self, data: Any, value: Any) -> None:
        self.builder.store(value, self._address(data), align=8)

    def spread(self, number: Any) -> Any:
        first = self.builder.insert_element(self.type(ir.Undefined), number, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), self.type.count)(None))

    def times(self, number: Any, value: Any) -> Any:
        return self.builder.fmul(self.spread(number), value, flags=_FUSED)

    def plus(self, left: Any, right: Any) -> Any:
        return self.builder.fadd(left, right, flags=_FUSED)


def _over(builder: Any, start: Any, stop: Any, body: Callable[[_Lanes], None], widest: int = LANES) -> None:
    """Emit `body` for as many pieces of the `widest` size as fit, then for at most one of each half size.

    A machine with narrower registers splits each piece.
    """
    left = builder.sub(stop, start)
    left = builder.select(builder.icmp_signed(">", left, _INDEX(0)), left, _INDEX(0))
    with cgutils.for_range(builder, builder.udiv(left, _INDEX(widest))) as loop:
        body(_Lanes(builder, builder.add(start, builder.mul(loop.index, _INDEX(widest))), widest))
    _keep_rolled(builder)
    while widest := widest // 2:
        with builder.if_then(builder.icmp_unsigned("!=", builder.and_(left, _INDEX(widest)), _INDEX(0))):
            body(_Lanes(builder, builder.add(start, builder.and_(left, _INDEX(-2 * widest))), widest))


def _keep_rolled(builder: Any) -> None:
    """Forbid unrolling the loop that has just ended."""
    module = builder.module
    header = next(block for block in reversed(builder.function.blocks) if _leads_to(block, builder.block))
    latch = next(block for block in reversed(builder.function.blocks) if _leads_to(block, header))
    marker = ir.MDValue(module, [], name=str(len(module.metadata)))
    marker.operands = (marker, module.add_metadata(["llvm.loop.unroll.disable"]))
    latch.terminator.set_metadata("llvm.loop", marker)


def _leads_to(block: Any, target: Any) -> bool:
    return block.terminator is not None and any(operand is target for operand in block.terminator.operands)


def _operation(emit: Callable[..., Any], arguments: tuple[Any, ...], kinds: str, result: Any = types.none) -> Any:
    """What Numba needs to compile `emit(builder, *arguments)`, whose `kinds` are vector, matrix, number or index.

    A vector arrives as its address, and a matrix as its address and the length of its rows.
    """
    for kind, argument in zip(kinds, arguments, strict=True):
        if kind in "vm" and not (
            argument.layout == "C" and argument.ndim == "vm".index(kind) + 1 and argument.dtype == types.float64
        ):
            return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        plain = []
        for kind, declared, value in zip(kinds, signature.args, values, strict=True):
            array = context.make_array(declared)(context, builder, value) if kind in "vm" else None
            plain.append(value if array is None else array.data)
            if array is not None and kind == "m":
                plain.append(builder.extract_value(array.shape, 1))
        return emit(builder, *plain) or context.get_dummy_value()

    declared = (
        {"n": types.float64, "i": types.int64}.get(kind, given) for kind, given in zip(kinds, arguments, strict=True)
    )
    return result(*declared), generate


@intrinsic
def fill(_: Any, target: Any, value: Any, start: Any, stop: Any) -> Any:
    """`target = value`."""

    def emit(builder: Any, target: Any, value: Any, start: Any, stop: Any) -> None:
        _over(builder, start, stop, lambda v: v.store(target, v.spread(value)))

    return _operation(emit, (target, value, start, stop), "vnii")


@intrinsic
def scaled(_: Any, target: Any, factor: Any, source: Any, start: Any, stop: Any) -> Any:
    """`target = factor * source`; here the two may be the same."""

    def emit(builder: Any, target: Any, factor: Any, source: Any, start: Any, stop: Any) -> None:
        _over(builder, start, stop, lambda v: v.store(target, v.times(factor, v.load(source))))

    return _operation(emit, (target, factor, source, start, stop), "vnvii")


@intrinsic
def copy(_: Any, target: Any, source: Any, start: Any, stop: Any) -> Any:
    """`target = source`."""

    def emit(builder: Any, target: Any, source: Any, start: Any, stop: Any) -> None:
        _over(builder, start, stop, lambda v: v.store(target, v.load(source)))

    return _operation(emit, (target, source, start, stop), "vvii")


@intrinsic
def add(_: Any, target: Any, factor: Any, source: Any, start: Any, stop: Any) -> Any:
    """`target += factor * source`."""

    def emit(builder: Any, target: Any, factor: Any, source: Any, start: Any, stop: Any) -> None:
        _over(builder, start, stop, lambda v: v.store(target, v.plus(v.load(target), v.times(factor, v.load(source)))))

    return _operation(emit, (target, factor, source, start, stop), "vnvii")


@intrinsic
def add_rows(_: Any, target: Any, factors: Any, rows: Any, first: Any, last: Any, start: Any, stop: Any) -> Any:
    """`target += Σ factors[i] * rows[i]`, for `i` in `first:last`. The sums stay in registers."""

    def emit(builder: Any, target: Any, factors: Any, rows: Any, length: Any, *ranges: Any) -> None:
        def body(v: _Lanes) -> None:
            total = cgutils.alloca_once_value(builder, v.load(target))
            with cgutils.for_range(builder, ranges[1], start=ranges[0]) as loop:
                factor = builder.load(builder.gep(factors, [loop.index]))
                row = v.load(builder.gep(rows, [builder.mul(loop.index, length)]))
                builder.store(v.plus(builder.load(total), v.times(factor, row)), total)
            _keep_rolled(builder)
            v.store(target, builder.load(total))

        _over(builder, ranges[2], ranges[3], body, 4 * LANES)

    return _operation(emit, (target, factors, rows, first, last, start, stop), "vvmiiii")


@intrinsic
def rotate(_: Any, left: Any, right: Any, cosine: Any, sine: Any, start: Any, stop: Any) -> Any:
    """`left, right = cosine * left + sine * right, cosine * right - sine * left`."""

    def emit(builder: Any, left: Any, right: Any, cosine: Any, sine: Any, start: Any, stop: Any) -> None:
        def body(v: _Lanes) -> None:
            a, b = v.load(left), v.load(right)
            v.store(left, v.plus(v.times(cosine, a), v.times(sine, b)))
            v.store(right, v.plus(v.times(cosine, b), v.times(builder.fneg(sine), a)))

        _over(builder, start, stop, body)

    return _operation(emit, (left, right, cosine, sine, start, stop), "vvnnii")


@intrinsic
def dot(_: Any, left: Any, right: Any, start: Any, stop: Any) -> Any:
    """`Σ left * right`."""

    def emit(builder: Any, left: Any, right: Any, start: Any, stop: Any) -> Any:
        sums = {}
        for count in (8, 4, 2, 1):
            sums[count] = cgutils.alloca_once_value(builder, ir.VectorType(_DOUBLE, count)(None))

        def body(v: _Lanes) -> None:
            product = builder.fmul(v.load(left), v.load(right), flags=_FUSED)
            builder.store(v.plus(builder.load(sums[v.type.count]), product), sums[v.type.count])

        _over(builder, start, stop, body)
        total = builder.load(sums[8])
        for count in (4, 2, 1):
            lanes = ir.VectorType(ir.IntType(32), count)
            low, high = (builder.shuffle_vector(total, total, lanes(list(range(at, at + count)))) for at in (0, count))
            total = builder.fadd(builder.fadd(low, high), builder.load(sums[count]))
        return builder.extract_element(total, ir.IntType(32)(0))

    return _operation(emit, (left, right, start, stop), "vvii", types.float64)
