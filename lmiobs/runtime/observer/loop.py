"""Runs a fixed-gain observer in the core, as tables of weights on its recent rows."""

from typing import Any

import numpy as np

from ...arrays import Array, Numbers
from ...core.binding import PADDING, Fields, Program
from ...errors import InputError
from ...expressions.graph import Graph
from ...expressions.tape import Tape, tape_fields
from ...limits import require_memory
from ...model.family import Family
from ...model.plants import AnyPlant, system_of
from ...model.system import Lagged
from ...structure.explicit import ExplicitForm
from ...structure.open_loop import OpenLoop
from ...structure.terms.linear_part import Terms
from ..compiled import CompiledEstimator, Online, as_counter, grid_fields
from ..estimate import Estimate
from ..estimator import Samples
from .realisation import Realisation, residual_of


class BoundedEstimate(Estimate):
    """The result of a log, with the observer's `error_bound` for each sample and state; NaN where it has none."""

    __slots__ = ("error_bound",)
    _extras = (*Estimate._extras, "error_bound")

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments[:-1])
        self.error_bound = arguments[-1]


class ObserverLoop(CompiledEstimator):
    """The running part of an observer."""

    kind = "observer"

    def __init__(self, plant: AnyPlant, form: ExplicitForm, realisation: Realisation) -> None:
        system, loop = system_of(plant), form.reduction.plant if form.reduction else None
        n, nf, p, inputs = (len(names) for names in (system.states, system.unknowns, system.outputs, system.inputs))
        members, width = loop.members if loop else 1, len(realisation.start)
        order, values = realisation.update[0].shape[-2] - n - nf, len(loop.values) if loop else 0
        self.parameters = loop.parameters if loop else plant.parameters if isinstance(plant, Family) else {}
        # A family's parameters come with the sample. Those of equations are some of its inputs.
        scheduling = [] if isinstance(plant, Family) else [system.inputs.index(name) for name in self.parameters]
        extras = width - order - inputs - p
        residual, has_residual = residual_of(realisation, order, inputs, form.scales.outputs)
        shapes = {
            "arguments": (members, len(loop.arguments) if loop else 0),
            "prediction": (members, p),
            "innovation": (members, max(extras - 1 - values, 0)),
            "update": (members * (1 + (realisation.gaps or 0)), order + n + nf + p),
        }
        tables = {name: getattr(realisation, name) or {0: np.zeros((*shape, width))} for name, shape in shapes.items()}
        tables["update"] = _with_rows(realisation.update, residual)
        lags = [lag for table in tables.values() for lag in table]
        if min(*lags, order, extras - values - bool(values), realisation.gaps or 0) < 0 or len(form.known) != nf:
            raise ValueError("its tables do not fit the plant")
        require_memory((1 + max(lags)) * width, "The observer's history", "Sample more slowly.")
        point = system.operating_point
        fields: dict[str, Any] = {
            **{"order": order, "inputs": inputs, "outputs": p, "states": n, "unknowns": nf},
            **{"width": width, "depth": 1 + max(lags), "lag": as_counter(form.lag), "f_lag": as_counter(form.f_lag)},
            **{"members": members, "gaps": -1 if realisation.gaps is None else realisation.gaps},
            **{"u_op": point["u"], "y_op": point["y"], "offsets": np.r_[point["x"], np.zeros(nf)]},
            **{"known": np.r_[form.estimated, form.known, has_residual], "start": realisation.start},
            **{
                "grid": grid_fields(self.parameters.values()),
                "scheduled": len(scheduling),
                "scheduling": scheduling,
            },
            **_terms_fields(loop),
            **{name: _packed(tables[name], *shape, width) for name, shape in shapes.items()},
        }
        signals, results = (
            {"y": p, "u": inputs, "p": len(self.parameters) - len(scheduling)},
            {"x": (n,), "f": (nf,), "residual": (p,)},
        )
        self._fields = fields
        super().__init__(plant, form.lag, form.f_lag, Program("observer", self._exported(PADDING), signals, results))

    def _exported(self, padding: int) -> Fields:
        """The update's rows get zeros up to whole registers, since a remainder would be summed entry by entry."""
        update = self._fields["update"]
        zeros = -update["results"] % padding
        weights = np.pad(update["weights"], [(0, 0), (0, 0), (0, zeros)])
        update = {**update, "results": update["results"] + zeros, "weights": weights}
        return {**self._fields, "padding": padding, "update": update}

    def step(self, y: Numbers, u: Numbers = None, *, p: Numbers = None, **others: Any) -> Estimate:
        """Take one sample. A step that raises changes nothing.

        Args:
            y: The outputs, with NaN where missing.
            u: The inputs.
            p: A family's parameters.
            **others: Refused, with what to use instead.
        """
        if others or not self.system.dt:
            self._refuse(others)
        state = self._state
        status = self._step(state, y, u, p)
        x, f, residual = state.views
        return Estimate(self.system, x.copy(), f.copy() if f.size else f, None, status, residual.copy())

    def run(self, y: Numbers, u: Numbers = None, *, p: Numbers = None, **others: Any) -> Estimate:
        """Estimate a whole log from the initial state, leaving the online state alone.

        Args:
            y: The outputs, a row per sample, with NaN where missing. A frame is read by name, and may hold `u` and `p`.
            u: The inputs.
            p: A family's parameters.
        """
        return self._run(y, u, p=p, **others)

    def _samples(self, state: Online, y: Numbers, u: Numbers, first: int, p: Numbers = None, **others: Any) -> Samples:
        self._refuse(others)
        return super()._samples(state, y, u, first, p)

    def _refuse(self, others: dict[str, Any]) -> None:
        """Raise for a continuous observer, and for the arguments that only a filter takes."""
        if not self.system.dt:
            raise InputError(
                "A continuous observer takes no samples. Use its state_space() or to_control(), or design it for "
                "system.discretize(dt) (discretize = dt in a design file)."
            )
        if given := [name for name, value in others.items() if value is not None]:
            raise InputError(
                f"An observer takes no {given[0]}: its gain is certified only for the plant that it was designed "
                "for. For a plant that changes, design it for a lmiobs.Family and give p, or use design_kalman or "
                "design_mhe."
            )

    def _refusal(self, state: Online, code: int, changes: Any, row: int) -> Exception:
        return InputError(
            f"At sample {state.time}, an input is not finite, or a function of it in the equations has no value."
        )

    def _advance(self, state: Online, samples: Samples) -> Estimate:
        rows = self._take(state, samples)
        return Estimate(self.system, rows["x"], rows["f"], None, rows["status"], rows["residual"])

    def _ring(self, state: Online) -> Array:
        return state.view(state.c.ring, self._program.fields["depth"] * self._program.fields["width"])

    def _pack(self, state: Online) -> dict[str, Array]:
        clock = state.c.clock
        history, fields = np.roll(self._ring(state), -clock.now), self._program.fields
        history[fields["order"] : fields["width"]] = 0  # the next sample fills the rest of the newest row
        arrays = {"history": history, "samples": np.array(float(state.time))}
        missed = {"missed": np.array(float(clock.missed))} if self._program.fields["gaps"] >= 0 else {}
        last = {"p": self._last_parameters(state).copy()} if self.parameters else {}
        return arrays | missed | last

    def _last_parameters(self, state: Online) -> Array:
        """Those against which the next sample's rates are checked."""
        return state.view(state.c.cell.last, len(self.parameters))

    def _unpack(self, arrays: dict[str, Array]) -> Online:
        state = self._start()
        self._ring(state)[:], state.time = arrays["history"], max(int(arrays["samples"]), 0)
        state.c.clock.seen, state.c.clock.missed = as_counter(state.time), as_counter(float(arrays.get("missed", 0)))
        self._last_parameters(state)[:] = arrays.get("p", ())
        return state


def _terms_fields(loop: OpenLoop | None) -> Fields:
    """The tape that takes the arguments to the terms' values, and last to the flag for inputs out of range."""
    graph = Graph()
    terms = loop.terms if loop else Terms(graph, [], graph.zero)
    tape = Tape(terms.graph, range(len(loop.arguments) if loop else 0), [[*terms.values, terms.outside]], {})
    return {"values": len(terms.values), "tape": tape_fields(tape), "results": tape.results[0]}


def _with_rows(table: Lagged, rows: Lagged) -> Lagged:
    """A table with more `rows` below, which are the same for every count of missed samples."""
    joined = {}
    for lag in sorted(table | rows):
        upper, lower = table.get(lag, 0 * table[0]), rows.get(lag, 0 * rows[0])
        joined[lag] = np.concatenate([upper, np.broadcast_to(lower, upper.shape[:-2] + lower.shape[-2:])], axis=-2)
    return joined


def _packed(table: Lagged, copies: int, results: int, width: int) -> Fields:
    """The columns of a table that are not zero, as rows, and how far back in the ring each one reads."""
    back = np.concatenate([lag * width - np.arange(width) for lag in table])
    weights = np.concatenate([np.reshape(matrices, (copies, results, width)) for matrices in table.values()], axis=2)
    used = weights.any(axis=(0, 1))
    return {"terms": used.sum(), "results": results, "back": back[used], "weights": weights[:, :, used].swapaxes(1, 2)}
