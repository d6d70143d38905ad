"""The sizes past which lmiobs refuses a request, before it allocates anything."""

from .errors import InputError

MAX_SIZE = 5_000  # rows or columns of one matrix: states, equations, inputs, outputs
MAX_DELAY = 100_000  # samples
MAX_STACKED = 5_000  # states, once their delayed copies are stacked
MAX_MEMBERS = 10_000  # points of a family's grid
MAX_FORMULA_LENGTH = 2_000  # characters
MAX_FORMULA_DEPTH = 100  # operations inside one another
MAX_EQUATIONS_LENGTH = 2_000_000  # characters, in all of a plant's equations
MAX_OPERATIONS = 1_000_000  # in a plant's equations and their derivatives
MAX_HORIZON = 10_000  # samples
MAX_FILE_BYTES = 2**30  # a model, design or estimator file, unpacked; logs are streamed and have no limit
MAX_MEMORY_BYTES = 4 * 2**30  # the working arrays of one design, window or smoother


def require_within(value: float, limit: float, what: str, remedy: str) -> None:
    """Refuse a `value` of `what` that is past `limit`."""
    if value > limit:
        raise InputError(f"{what} is {value:,.0f}, past the limit of {limit:,.0f}. {remedy}")


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse work that would hold more float64 `numbers` than the memory limit allows."""
    if 8 * numbers > MAX_MEMORY_BYTES:
        raise InputError(
            f"{what} would need {8 * numbers / 2**30:,.1f} GiB, past the limit of "
            f"{MAX_MEMORY_BYTES / 2**30:.0f} GiB. {remedy}"
        )
