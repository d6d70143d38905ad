"""Solves a `Statement`: by its structure, or through cvxpy. An answer is only ever a proposal."""

from collections.abc import Iterator

from ...lmi.affine import Statement
from ..solvers import answers

# Rows of an unknown matrix. The structured method holds a few arrays of their fourth power: 1 GB at this size.
LARGEST_UNKNOWN = 64
# Entries of the dense blocks that Clarabel would factor, past which SCS is quicker: one inequality of about 110 rows.
_CLARABEL_ENTRIES = 4e7


def solutions(statement: Statement, solver: str | None = None, insists: bool = True) -> Iterator[None]:
    """Yields whenever the statement's unknowns hold an answer to verify.

    A named `solver` is the only one that is asked. Otherwise the structured method is first, and Clarabel and SCS are
    asked only if the caller wants more, and `insists`. It need not, if the statement may well have no solution.
    """
    from .for_cvxpy import CvxpyProblem
    from .interior_point import minimise
    from .stacks import Programme

    programme = Programme(statement)
    if solver is None and is_structured(statement) and (x := minimise(programme)) is not None:
        programme.assign(x)
        yield
    if not insists and solver is None and is_structured(statement):
        return
    import cvxpy as cp

    translated = CvxpyProblem(programme, mixes=True)
    for name in [solver] if solver else suitable_solvers(statement):
        problem = cp.Problem(translated.objective, translated.constraints(name))
        for _ in answers(problem, solver, [name]):
            translated.assign()
            yield


def suitable_solvers(statement: Statement) -> list[str]:
    """Those of cvxpy's solvers that suit the statement's size, the better first.

    For an inequality of `m` rows, Clarabel factors a dense block of `(m (m + 1) / 2)²` entries.
    """
    stacks = [(matrix.constant[..., 0, 0].size, matrix.shape[-1]) for matrix in statement.definite if matrix.shape[-1]]
    entries = sum(count * (rows * (rows + 1) / 2) ** 2 for count, rows in stacks)
    if entries > _CLARABEL_ENTRIES:
        return ["SCS"]
    # On many inequalities SCS takes thousands of iterations, and has not been seen to succeed where Clarabel fails.
    return ["CLARABEL"] if any(count > 1 for count, _ in stacks) else ["CLARABEL", "SCS"]


def is_structured(statement: Statement) -> bool:
    """Whether the structured method takes it."""
    return all(unknown.rows * unknown.columns <= LARGEST_UNKNOWN**2 for unknown in statement.unknowns if unknown.count)
