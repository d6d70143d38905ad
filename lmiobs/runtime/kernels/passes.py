"""Smoother passes over a window: its unconstrained vector, and the columns of `M`."""

from ...arrays import Array, Indices
from ..window import CALM, COUNT, HEAD, OPEN, TIME, Chain, Samples
from .compiler import NO, ZERO, inline, subroutine
from .means import correct
from .recursion import slot
from .settling import same_factor
from .smoothing import pull_back
from .vectors import add, copy, dot, fill


@inline
def slot_of(chain: Chain, sample: int) -> int:
    """The slot of the record of the window's `sample`; -1 gives what was known before the window."""
    at, slots = chain.clock[OPEN, HEAD] + 1 + sample, chain.shape.horizon + 3
    return at - slots if at >= slots else at


@inline
def _shared_slot(chain: Chain) -> int:
    """The slot of a record that can stand for all of a steady window's, and so stay in the processor's cache; or -1."""
    if chain.clock[OPEN, CALM] <= chain.shape.horizon:
        return -1
    before, last = slot_of(chain, chain.shape.horizon - 1), slot_of(chain, chain.shape.horizon)
    return last if same_factor(slot(chain.records, before), slot(chain.records, last)) else -1


@inline
def _stop(chain: Chain, sample: int, whole: bool) -> int:
    """The end of the columns that the window's vector needs from `sample`."""
    shape, back = chain.shape, chain.clock[OPEN, COUNT] - 1 - sample
    if whole or sample == 0 or back == shape.lag or back == shape.f_lag:
        return chain.stage.columns.outputs
    return chain.stage.columns.quantities + shape.each


@inline
def collect(chain: Chain, sample: int, values: Array, vector: Array) -> None:
    """Copy to the window's `vector` its entries among the `values` of one sample."""
    shape, first = chain.shape, chain.stage.columns.quantities
    back, x = chain.clock[OPEN, COUNT] - 1 - sample, first + shape.each + shape.earlier
    copy(vector[shape.earlier + sample * shape.each :], values[first:], 0, shape.each)
    if sample == 0:
        copy(vector, values[first + shape.each :], 0, shape.earlier)
    if back == shape.lag:
        copy(vector[shape.bounds :], values[x:], 0, shape.n)
    if back == shape.f_lag:
        copy(vector[shape.bounds :], values[x:], shape.n, shape.n + shape.nf)


@inline
def _sweep(chain: Chain, last: int, first_noise: int, shared: int, vector: Array, whole: bool) -> None:
    """Go back over the samples up to `last`, each taking what the sources of the one after it contribute."""
    size = chain.stage.columns.sources
    for sample in range(last, -1, -1):
        values, stop = chain.values[sample], _stop(chain, sample, whole)
        if sample < first_noise:
            fill(values, 0.0, size, stop)
        if sample < chain.clock[OPEN, COUNT] - 1:
            record = slot(chain.records, shared if shared >= 0 else slot_of(chain, sample))
            pull_back(record, chain.values[sample + 1, size:], values, stop)
        collect(chain, sample, values, vector)


@subroutine
def unconstrained(chain: Chain, samples: Samples, vector: Array, whole: bool) -> None:
    """The Kalman smoother's `vector`. With `whole`, `chain.values` gets every quantity of every sample."""
    stage, shape, count = chain.stage, chain.shape, chain.clock[OPEN, COUNT]
    slots, errors = shape.horizon + 3, samples.scratch.errors
    time = (chain.clock[OPEN, TIME] - count) % slots
    mean, shared = samples.arrivals[time], _shared_slot(chain)
    for sample in range(count):
        at, values = shared if shared >= 0 else slot_of(chain, sample), chain.values[sample]
        own = samples.varies[at]
        transition, spans = (samples.transitions[at], samples.spans[at]) if own else (stage.transition, stage.spans)
        copy(values, samples.drives[time], 0, transition.shape[1])
        correct(stage, transition, spans, slot(chain.records, at), mean, values, errors, _stop(chain, sample, whole))
        mean, time = values, 0 if time + 1 == slots else time + 1
    copy(vector[shape.bounds + shape.n + shape.nf :], mean, 0, stage.columns.sources)
    _sweep(chain, count - 1, ZERO, shared, vector, whole)


@subroutine
def respond(chain: Chain, multipliers: Array, first: int, vector: Array, whole: bool) -> None:
    """`vector = M multipliers`, where no bound before the sample `first` has a multiplier.

    Going forward, the multipliers become weights on the white sources; going back, those sources move the quantities.
    """
    shape, count = chain.shape, chain.clock[OPEN, COUNT]
    size, quantities, _, _ = chain.stage.columns
    weights, sources = chain.weights[0], chain.weights[1]
    fill(sources, 0.0, 0, size)
    for sample in range(first, count):
        record, values = slot(chain.records, slot_of(chain, sample)), chain.values[sample]
        used, stop = quantities + shape.each, _stop(chain, sample, whole)
        copy(weights[size:], sources, 0, size)
        copy(weights[quantities:], multipliers[shape.earlier + sample * shape.each :], 0, shape.each)
        if sample == 0:
            copy(weights[used:], multipliers, 0, shape.earlier)
            used += shape.earlier
        fill(values, 0.0, 0, stop)
        for i in range(record.counts[1]):
            add(values, dot(record.rest[i], weights, size, used), record.rest[i], size, stop)
        for j in range(size):
            sources[j] = dot(record.factor[j], weights, size, used)
    record, values = slot(chain.records, slot_of(chain, count - 1)), chain.values[count - 1]
    for j in range(size):
        if not record.is_free[j]:
            add(values, sources[j], record.factor[j], 0, _stop(chain, count - 1, whole))
    copy(vector[shape.bounds + shape.n + shape.nf :], values, 0, size)
    _sweep(chain, count - 1, first, ZERO - 1, vector, whole)


@subroutine
def make_column(chain: Chain, bound: int, busy: Indices) -> None:
    """Compute and keep the column of `M` for `bound`. If there is no room, drop one that is not `busy`."""
    shape, owners = chain.shape, chain.owners
    at = owners[-1]
    if at < len(chain.columns):
        owners[-1] += 1
    else:
        at = 0
        while _among(owners[at], busy):
            at += 1
        chain.column_of[owners[at]] = -1
    owners[at], chain.column_of[bound] = bound, at
    unit = chain.weights[2]
    unit[bound] = 1.0
    respond(chain, unit, max(bound - shape.earlier, 0) // max(shape.each, 1), chain.columns[at], NO)
    unit[bound] = 0.0


@inline
def _among(item: int, items: Indices) -> bool:
    found = False
    for other in items:
        found |= other == item
    return found
