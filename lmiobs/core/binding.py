"""The one way from Python into the core. Its headers say what the structs are; a call lets other threads run.

A struct is given as a dict by field, with arrays for its pointers. Fields that are left out are zero.
"""

import math
import re
import time
from collections.abc import Callable, Mapping
from functools import cache, cached_property, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..limits import require_memory
from .build import SOURCES, library, variants

PADDING = 4  # numbers in the widest register that a build uses
Fields = Mapping[str, Any]
_HEADERS = (
    "common",
    "tape",
    "evaluator",
    "tangent",
    "model",
    "observer",
    "filter",
    "window",
    "horizon",
    "nonlinear",
    "extended",
    "diagnoser",
    "smoother",
    "iterated",
)
_BETWEEN_INTERRUPTS = 0.02  # seconds
_CACHE_LINE = 64


class Core(NamedTuple):
    """A loaded build of the core."""

    ffi: Any
    lib: Any
    dtype: Any


@cache
def core(precision: str = "double") -> Core:
    """The quickest build that this processor can run, in "double" or "float"."""
    import cffi

    ffi, headers = cffi.FFI(), "".join((SOURCES / f"{name}.h").read_text(encoding="utf-8") for name in _HEADERS)
    ffi.cdef(f"typedef {precision} real; int lmi_has_avx2(void);" + re.sub(r"(?m)^(#.*|LMI_API )", "", headers))
    lib = ffi.dlopen(str(library(precision)))
    if precision == "double" and "avx2" in variants() and lib.lmi_has_avx2():
        lib = ffi.dlopen(str(library("avx2")))
    return Core(ffi, lib, np.dtype(np.float64 if precision == "double" else np.float32))


class Struct:
    """A struct `c`, and the arrays that it points to. It may start as a copy of one that it is `like`."""

    def __init__(self, build: Core, name: str, fields: Fields, like: "Struct | None" = None) -> None:
        self._build = build
        self._arrays: list[Any] = [like]
        self.c: Any = build.ffi.new(f"{name} *", like and like.c[0])
        self._fill(self.c, build.ffi.typeof(name), fields)

    def _fill(self, target: Any, struct: Any, fields: Fields) -> None:
        kinds, (ffi, _, real) = _fields_of(struct), self._build
        for name, value in fields.items():
            if value is None:
                continue
            role, kind = kinds[name]
            if role is int or role is float:
                setattr(target, name, role(value))
            elif role is dict:
                self._fill(getattr(target, name), kind, value)
            else:
                if role is list:
                    array = ffi.new(f"{kind.item.cname}[]", len(value))
                    for item, entries in zip(array, value, strict=True):
                        self._fill(item, kind.item, entries)
                else:
                    array = ffi.from_buffer(kind, np.ascontiguousarray(value, role or real))
                setattr(target, name, array)
                self._arrays.append(array)


@cache
def _fields_of(struct: Any) -> dict[str, tuple[Any, Any]]:
    """For each field, what Python makes of it, and its C type. None stands for an array of reals."""

    def role(kind: Any) -> Any:
        if kind.kind == "pointer":
            return list if kind.item.kind == "struct" else np.intc if kind.item.cname == "int" else None
        return dict if kind.kind == "struct" else int if kind.cname == "int" else float

    return {name: (role(field.type), field.type) for name, field in struct.fields}


class Program:
    """An estimator's constant data, as the core takes them.

    `kind` names a header of the core, and `fields` fill its design. `signals` has the width of each row of data that a
    sample brings, and `results` the shape of each that it gives.
    """

    def __init__(
        self,
        kind: str,
        fields: Fields,
        signals: Mapping[str, int],
        results: Mapping[str, tuple[int, ...]],
        precision: str = "double",
    ) -> None:
        self.kind, self.fields, self.signals, self.results, self.precision = kind, fields, signals, results, precision
        self.core = core(precision)
        self._install(Struct(self.core, f"lmi_{kind}_design", fields))

    def changed(self, fields: Fields) -> "Program":
        """A copy to run, in whose design these fields are replaced. It is not for saving or exporting."""
        program = Program.__new__(Program)  # copy() would build the whole design again, by __reduce__
        program.__dict__ |= self.__dict__
        program._install(Struct(self.core, f"lmi_{self.kind}_design", fields, self.design))
        return program

    def _install(self, design: Struct) -> None:
        self.design, memory = design, self.core.ffi.new("lmi_memory *")
        self.function("place")(self.core.ffi.new(f"lmi_{self.kind} *"), design.c, memory)
        self.reals, self.ints = memory.reals_taken, memory.ints_taken
        require_memory(self.reals, "This estimator", "Shorten its horizon, its lag or its delays.")

    def function(self, name: str) -> Callable[..., Any]:
        """One of the functions of this kind of estimator."""
        return getattr(self.core.lib, f"lmi_{self.kind}_{name}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.kind, self.fields, self.signals, self.results, self.precision)


class Data(Struct):
    """`count` samples, with room in `results` for what they give. The core trusts the sizes, so they are checked."""

    def __init__(self, program: Program, count: int, samples: Fields, results: Fields | None = None) -> None:
        for name, width in program.signals.items():
            if width and np.shape(samples[name]) != (count, width):
                raise ValueError(f"{name} has shape {np.shape(samples[name])}, not {(count, width)}.")
        dtype = program.core.dtype
        self.count = count
        self.results: dict[str, Any] = {"status": np.empty(count, np.intc)}
        self.results |= results or {name: np.empty((count, *shape), dtype) for name, shape in program.results.items()}
        super().__init__(program.core, "lmi_data", {**samples, **self.results})


class Engine:
    """A program's online state, in memory of its own. `c` is its struct.

    To take one sample, fill `y`, `u`, `p` and `h`, call `step`, and read `results`. They lie end to end in
    `result`, at these `places`. `views` has them in order.
    """

    def __init__(self, program: Program) -> None:
        ffi, _, dtype = program.core
        self.program, self.c = program, ffi.new(f"lmi_{program.kind} *")
        self._memory = reals, ints = ffi.new("real[]", program.reals + _CACHE_LINE), ffi.new("int[]", program.ints)
        skip = -int(ffi.cast("uintptr_t", reals)) % _CACHE_LINE // dtype.itemsize
        self.reals, self.ints = reals + skip, ints
        self.call("place", program.design.c, ffi.new("lmi_memory *", {"reals": self.reals, "ints": self.ints}))
        self.call("start")

        self._signals = {name: np.zeros((1, program.signals.get(name, 0)), dtype) for name in "yuph"}
        self.y, self.u, self.p, self.h = (rows[0] for rows in self._signals.values())
        self.y_buffer: Any = memoryview(self.y)
        self.u_buffer: Any = memoryview(self.u)
        ends = [0, *accumulate(map(math.prod, program.results.values()))]
        self.result, self.places = np.zeros(ends[-1], dtype), [slice(*pair) for pair in pairwise(ends)]
        self.results = {name: self.result[place] for name, place in zip(program.results, self.places, strict=True)}
        self.views = tuple(self.results.values())
        self._samples: list[Data] = []

    @cached_property
    def step(self) -> Callable[[], int]:
        """Take the sample in the buffers, and return its status."""
        return self.stepper({})

    def stepper(self, fields: Fields) -> Callable[[], int]:
        """A `step` whose data have these further fields. Their arrays are not copied, so they can be refilled."""
        self._samples.append(Data(self.program, 1, {**self._signals, **fields}, self.results))
        return partial(self.program.function("take"), self.c, self._samples[-1].c, 0)

    def call(self, name: str, *arguments: Any) -> Any:
        """Call one of the estimator's functions. An array stands for a pointer to its numbers."""
        ffi = self.program.core.ffi
        pointers = (ffi.from_buffer("real[]", item) if isinstance(item, np.ndarray) else item for item in arguments)
        return self.program.function(name)(self.c, *pointers)

    def run(self, data: Data, first: int, stop: int) -> int:
        """Take the samples from `first` up to `stop`. Returns the first that was refused, or `stop`.

        Python sees Ctrl-C only between calls, so each call takes as many samples as fit in a moment.
        """
        run, count = self.program.function("run"), 1 + 2**16 // self.program.reals
        while first < stop:
            started, end = time.perf_counter(), min(first + count, stop)
            if (first := run(self.c, data.c, first, end)) < end:
                break
            spent = time.perf_counter() - started
            count = max(min(int(count * _BETWEEN_INTERRUPTS / max(spent, 1e-6)), 4 * count, self._longest), 1)
        return first

    @property
    def _longest(self) -> int:
        """A cap on the samples of one call: a gap can make each of them cost far more than the last did."""
        return 1 + 2**28 // self.program.reals

    def view(self, pointer: Any, *shape: int) -> Any:
        """One of the estimator's arrays, valid while this engine lives."""
        ffi = self.program.core.ffi
        dtype = np.dtype(np.intc) if ffi.typeof(pointer).item.cname == "int" else self.program.core.dtype
        return np.frombuffer(ffi.buffer(pointer, math.prod(shape) * dtype.itemsize), dtype).reshape(shape)
