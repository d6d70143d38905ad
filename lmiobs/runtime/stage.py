"""One sample's equations, arranged for the recursion that every optimal estimator runs.

What is known before sample `k` is `z = mean + F' b`, where `z` stacks `x[k]` and its delayed copies. Each entry of `b`
is a *source*: either white with unit variance, or *free*, of which nothing is known. A sample adds white sources for
its noise, and free ones for `f` and for whatever `E` leaves open in `x[k+1]`. A `Stage` says how all those sources load
on the variables of that sample, which are its columns:

    next z | b, if a smoother is to come back | the quantities that are read out | outputs | algebraic equations

The last two groups are constraints: their values are zero. Rows are padded with zeros to whole SIMD registers.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask

LANES = 8  # numbers in the widest SIMD register, and in a cache line


def padded(length: int) -> int:
    """`length`, rounded up to whole registers."""
    return -(-length // LANES) * LANES


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    block = np.zeros(size + LANES)
    skip = -block.ctypes.data // block.itemsize % LANES
    return block[skip : skip + size].reshape(shape)


class Columns(NamedTuple):
    """Where each group of columns starts; the next `z` starts at 0."""

    sources: int
    quantities: int
    outputs: int
    algebraic: int


class Stage(NamedTuple):
    """The loadings of one sample, with states and constraints scaled by powers of two."""

    columns: Columns
    transition: Array  # a row for each entry of z
    spans: Indices  # for each of those rows, the range of its columns that is not zero
    copies: int  # the first rows, those of delayed states, which are mostly zero
    white: Array  # a row for each white source
    free: Array  # a row for each free source
    inputs: Array  # a row for each input, for each of `lags`
    lags: Indices
    reach: Array  # the size of each column's loadings on what can be free
    exact: Mask  # constraints with no noise of their own, which may repeat what is already known
    any_exact: bool
    output_scales: Array
    u_op: Array
    y_op: Array


class Records(NamedTuple):
    """Numbered slots, each holding what the recursion did at one sample. None of it depends on the data's values."""

    factor: Array  # the loadings of the next b; its first columns are the next F
    is_free: Mask  # which entries of the next b are free
    gains: Array  # the loadings of each source that a constraint, or a free next state, has used up
    pivots: Indices  # the column that used up each of them
    spreads: Array  # for each constraint, the deviation of its innovation; inf if it fixed a free source, 0 if idle
    rest: Array  # the loadings of the white sources that no later sample can tell of
    lost: Array  # one arbitrary combination of the free sources that no later sample can tell of
    counts: Indices  # the number of gains, and of rows in rest
    seen: Mask  # the outputs that were present


class Scratch(NamedTuple):
    """Working space for the recursion."""

    free: Array
    sizes: Array  # how large each column has been, beside which what is left of it may be rounding
    loaded: Array  # those sizes before any source was used up
    values: Array  # the mean of each column
    errors: Array  # what each gain corrected
