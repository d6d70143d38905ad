"""Fills the templates of a C export."""

import math
import re
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from ...core.binding import PADDING, Program, core
from ...core.build import SOURCES
from ...errors import InputError
from ...model.nonlinear.equations import Equations
from ...runtime.compiled import CompiledEstimator
from ...runtime.diagnosis.diagnoser import Diagnoser
from ...runtime.estimator import Estimator
from ...runtime.observer import Observer
from ...structure.wording import rounded_up
from .names import with_private_names
from .rounding import check_float
from .specialising import specialised
from .tables import TableWriter
from .unrolling import unrolled

PRECISIONS = ("double", "float")
_TITLES = {
    "observer": "A fixed-gain observer",
    "kalman": "A Kalman filter",
    "predictor": "A one-step predictor",
    "diagnoser": "A diagnoser of faults",
}
_OPTIONAL = re.compile(r"(?ms)^#if \$(?P<flag>\w+)\n(?P<lines>.*?)^#endif /\* \$(?P=flag) \*/\n")
_NOT_ABREAST = """\
/* An export integrates one sample at a time, which takes far less memory. */
#include "integrator.h"

INLINE void integrate_abreast(lmi_evaluator *e) { (void)e; }
"""
_EXTENDED_DECLARATIONS = re.compile(r"(?m)^(/\*.*\*/\n)?LMI_API \w+ lmi_extended_.*;\n")
_WORTH_PADDING = 8  # states; below this, zeros that fill registers would be much of the work and of the memory


def c_files(estimator: Estimator, path: Path, precision: str, example: bool = False) -> dict[Path, bytes]:
    """The source `path` and its header, whose names start with the file's. With `example`, a main and a Makefile."""
    estimator, header = _exportable(estimator), path.with_suffix(".h")
    if not re.fullmatch(r"[\w .+()-]+" if not example else r"[\w.+-]+", header.name):
        raise InputError(f"A C build cannot name {header.name!r}. Choose a name of letters, digits and underscores.")
    name = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")
    name = name if name[:1].isalpha() else f"observer_{name}".rstrip("_")
    own = estimator._exported_program()
    fields = estimator._exported(PADDING if len(estimator.system.states) >= _WORTH_PADDING else 1)
    written, tape = unrolled(fields, core(precision))
    if window := _window_fields(own.kind, written):
        window["max_iterations"] = f"{name.upper()}_MAX_ITERATIONS"
    tables = TableWriter(core(precision)).constant(f"lmi_{own.kind}_design", "design", written)
    program = Program(own.kind, fields, own.signals, own.results, precision)
    main = path.with_name(f"{path.stem}_main.c")
    values: dict[str, Any] = {
        "name": name,
        "NAME": name.upper(),
        "header": header.name,
        "source": path.name,
        "main": main.name,
    }
    text, sizes = _core(estimator, tape), ""
    if not isinstance(estimator, Diagnoser):  # whose members each have their own sizes
        text, sizes = specialised(text, program)
    values |= {"tables": tables + sizes, "core": text}
    values |= _estimator(estimator, program) | _signals(estimator, program, name)
    if precision == "float":
        check_float(estimator, program)

    declarations = _filled("estimator.h.in", values)
    source = with_private_names(_filled("estimator.c.in", values), declarations, f"lmi_{name}_")
    texts = {path: source, header: declarations}
    if example:
        texts[main] = _filled("main.c.in", values)
        texts[path.with_name("Makefile")] = _filled("Makefile.in", values)
    return {target: text.encode() for target, text in texts.items()}


def _exportable(estimator: Estimator) -> CompiledEstimator:
    if not isinstance(estimator, CompiledEstimator):
        raise InputError(
            f"This {estimator.kind} estimator cannot be written as C. Save it as .json, .npz or .mat, "
            "or fix its gain with steady_state (steady = true in a design file)."
        )
    if estimator.kind == "observer" and estimator.system.dt == 0:
        raise InputError("C runs once a sample, and this observer is continuous. Design it for system.discretize(dt).")
    if estimator._program.fields.get("width") == 0:
        raise InputError("This observer has no state and reads no signal, so there is nothing to write as C.")
    return estimator


def _window_fields(kind: str, fields: Any) -> dict[str, Any]:
    """Those of a moving-horizon estimator's window; none for another estimator."""
    windows = {"horizon": fields, "iterated": fields.get("window")}
    return windows.get(kind, {})


def _estimator(estimator: CompiledEstimator, program: Program) -> dict[str, Any]:
    """What the templates say of the estimator, its code and its memory."""
    is_float, size = program.precision == "float", program.core.dtype.itemsize
    window = _window_fields(program.kind, program.fields)
    equations = program.fields.get("nonlinear", {}).get("equations", {})
    residuals = max(len(estimator.system.outputs), 1)  # C has no empty arrays
    ints = math.ceil(4 * program.ints / size)  # in reals: the struct ends on a whole one
    state_bytes = size * (program.reals + residuals + ints)
    return {
        "title": _TITLES.get(estimator.kind, "A moving-horizon estimator"),
        "version": version("lmiobs"),
        "library": "needs no math library"
        if program.kind == "observer" and not isinstance(estimator.plant, Equations)
        else "needs the math library, -lm",
        "real": program.precision,
        "is_float": is_float,
        "digits": 9 if is_float else 17,
        "lag": estimator.lag,
        "f_lag": estimator.f_lag,
        "reals": program.reals,
        "ints": program.ints,
        "bytes": f"{state_bytes:,}",
        "has_iterations": bool(window),
        "max_iterations": window.get("max_iterations"),
        "has_covariance": program.kind in ("filter", "extended"),
        "is_nonlinear": bool(equations.get("states"))
        or (program.kind == "diagnoser" and isinstance(estimator.plant, Equations)),
        "skips_integrator": "nonlinear" in program.fields and not equations.get("integrator"),
        "residuals": residuals,
        **_error_bound(estimator),
        "engine": f"lmi_{program.kind}",
    }


def _error_bound(estimator: Estimator) -> dict[str, Any]:
    """An observer's bounds, rounded up to six digits, which a float also holds."""
    if not isinstance(estimator, Observer) or estimator.error_bound is None:
        return {"has_error_bound": False}
    bounds = (f"{rounded_up(max(bound * (1 + 1e-7), 1e-37), 6):e}" for bound in estimator.error_bound)
    return {
        "has_error_bound": True,
        "counted": _comment(", ".join(estimator.counted)),
        "error_bounds": len(estimator.error_bound),
        "error_bound": ", ".join(bounds),
    }


def _signals(estimator: CompiledEstimator, program: Program, name: str) -> dict[str, Any]:
    """What the templates say of a step's arguments."""
    system, parameters = estimator.system, tuple(estimator.family.parameters) if estimator.family else ()
    given = {"y": system.outputs, "u": system.inputs} | ({"p": parameters} if parameters else {})
    faults, timed = estimator.faults if isinstance(estimator, Diagnoser) else (), system.dt == 0
    found = {"fault": faults} if faults else {"x": system.states, "f": system.unknowns}
    named = given | found
    arguments, call, columns = [f"{name}_state *state"], ["&state"], list[str]()
    data = {letter: letter for letter in (*given, *(["report"] if faults else found))} | {"residual": "residual"}
    for letter, names in given.items():
        arguments.append(f"const {name}_real *{letter}")
        call.append(f"in + {len(columns)}")
        columns += names
    if timed:
        arguments.append(f"{name}_real h")
        call.append(f"in[{len(columns)}]")
        columns.append("h")
        data["h"] = "&h"
    if faults:
        arguments.append(f"{name}_diagnosis *diagnosis")
        call.append("&diagnosis")
        printed = ["alarm", "score", *(f"{fault}_{what}" for what in ("suspect", "size") for fault in faults)]
    else:
        arguments += [f"{name}_real *x", f"{name}_real *f"]
        call += ["out", f"out + {len(system.states)}"]
        printed = [*system.states, *system.unknowns]
    lines = [f' *   {letter}[{i}]  "{_comment(each)}"' for letter in named for i, each in enumerate(named[letter])]
    return {
        **{kind: len(getattr(system, kind)) for kind in ("inputs", "outputs", "states", "unknowns")},
        "parameters": len(parameters),
        "signals": "\n".join(lines),
        "columns": len(columns),
        "arguments": ", ".join(arguments),
        "call": ", ".join(call),
        "when": "at each sample, with the seconds h since the last" if timed else f"every {system.dt:.15g} s",
        "data": TableWriter(program.core).initialiser("lmi_data", data, depth=2),
        "columns_in": _comment(", ".join(columns)),
        "columns_out": _comment(", ".join([*printed, "status"])),
        "faults": len(faults),
        "diagnoses": bool(faults),
        "estimates": not faults,
    }


def _core(estimator: CompiledEstimator, tape: str) -> str:
    """The part of the core that the estimator runs."""
    seen: set[Path] = set()
    if not isinstance(estimator, Diagnoser):
        return _with_headers(SOURCES / f"{estimator._program.kind}.c", seen, tape)
    # Each member of a bank has a tape of its own, so they keep the interpreter.
    if any(member["is_extended"] for member in estimator._program.fields["members"]):
        return "".join(_with_headers(SOURCES / name, seen, None) for name in ("filter.c", "extended.c", "diagnoser.c"))
    text = "".join(_with_headers(SOURCES / name, seen, None) for name in ("filter.c", "diagnoser.c"))
    return "#define LMI_LINEAR_BANK\n" + _EXTENDED_DECLARATIONS.sub("", text)


def _with_headers(source: Path, seen: set[Path], tape: str | None) -> str:
    """One of the core's files, with each of the core's headers in the place where it is first included.

    The C of any `tape` stands for the interpreter.
    """
    source = source.resolve()
    if source in seen:
        return ""
    seen.add(source)
    stand_ins = {"interpreter.h": tape, "abreast.h": _NOT_ABREAST}
    text = stand_ins.get(source.name) or source.read_text(encoding="utf-8")
    text = re.sub(r'(?m)^#include "(.+)"\n', lambda found: _with_headers(source.parent / found[1], seen, tape), text)
    return f"/* ---- {source.name} ---- */\n{text}"


def _filled(template: str, values: dict[str, Any]) -> str:
    """A template's text. The lines from `#if $flag` to `#endif /* $flag */` are kept only if that flag is set."""
    text = (files(__package__) / "templates" / template).read_text(encoding="utf-8")
    text = _OPTIONAL.sub(lambda part: part["lines"] if values[part["flag"]] else "", text)
    return Template(text).substitute(values)


def _comment(name: str) -> str:
    """`name` with nothing that could end a comment, start one, or join two lines."""
    printable = "".join(letter if letter.isprintable() else " " for letter in name)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)|(?<=\\)$", " ", printable)
