"""One exact fit of a sample against the worst `Δ`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array, Numbers
from ...errors import InfeasibleError, InputError
from ...model.checks import as_instance, as_vector
from ...model.covariance import as_covariance, finite_part, full_covariance, square_root
from ...model.noise import Noise
from ...model.signals import as_sample
from ...model.system import System, as_discrete
from ...model.uncertainty import Factors, Uncertainty, as_factors
from ...structure.scaling import plant_scales
from .program import Program
from .residuals import Belief, Equations, Residuals, require_one_sample


@dataclass(frozen=True, eq=False)
class WorstCaseFit:
    """The `x[k]` and `x[k+1]` of least worst-case cost, with NaN for entries that the cost leaves open.

    `delta` is the pair `(Δ, Δ')` at which they have that `cost`; `System.perturbed` takes it as it is.
    """

    x: Array
    x_next: Array
    cost: float
    delta: tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class WorstCaseProblem:
    """The cvxpy `problem` of a worst-case fit, with expressions in the user's units for `x`, `x_next` and `cost`.

    The problem's own objective is `cost` scaled to lie near 1.
    """

    problem: Any
    x: Any
    x_next: Any
    cost: Any


def fit_worst_case(
    system: System, noise: Noise, uncertainty: Uncertainty, x: Numbers, P: Numbers, y: Numbers, u: Numbers = None
) -> WorstCaseFit:
    """Ishihara and Terra's fit, for the prediction `x̂ = x` of weight `P` and one sample:

        min over x, x⁺   max over Δ, Δ'   ‖x - x̂‖²/P + ‖(E + δE) x⁺ - (A + δA) x - B u‖²/Q + ‖y - (C + δC) x - D u‖²/R

    `Q` and `R` are the covariances as they reach the two equations. `P` may be singular, or have inf on its diagonal.
    NaN in `y` is a missing output. The answer is checked by its cost at the worst `Δ`, against a lower bound.
    """
    system, factors, fit = _stated(system, noise, uncertainty, x, P, y, u)
    solution = Program(len(system.states), factors).solve(fit)
    states = np.where(fit.undetermined, np.nan, fit.states @ np.append(solution.xi, 1))
    now, after = states.reshape(2, -1) + system.operating_point["x"]
    worst = iter(solution.deltas)
    state, output = (next(worst) if all(shape) else np.zeros(shape) for shape in factors.shapes)
    return WorstCaseFit(now, after, solution.cost * fit.size**2, (state, output))


def worst_case_problem(
    system: System, noise: Noise, uncertainty: Uncertainty, x: Numbers, P: Numbers, y: Numbers, u: Numbers = None
) -> WorstCaseProblem:
    """The SDP that `fit_worst_case` solves, scaled but not solved, for adding constraints on `x` and `x_next`."""
    import cvxpy as cp

    system, factors, fit = _stated(system, noise, uncertainty, x, P, y, u)
    n = len(system.states)
    program = Program(n, factors)
    program.load(fit)
    on_xi = np.pad(fit.states[:, :-1], ((0, 0), (0, 2 * n - fit.Q.shape[1])))
    states = on_xi @ program.xi + fit.states[:, -1] + np.tile(system.operating_point["x"], 2)
    if fit.open.size:
        states += fit.open @ cp.Variable(fit.open.shape[1])
    return WorstCaseProblem(program.problem, states[:n], states[n:], fit.size**2 * program.cost)


def _stated(
    system: System, noise: Noise, uncertainty: Uncertainty, x: Numbers, P: Numbers, y: Numbers, u: Numbers
) -> tuple[System, Factors, Residuals]:
    system = as_discrete(system)
    factors, point, n = as_factors(system, uncertainty), system.operating_point, len(system.states)
    require_one_sample(system)
    equations = Equations(system, noise, factors, plant_scales(system, as_instance(noise, "noise", Noise)))
    if system.input_delay:
        raise InputError(
            "The plant has delayed inputs, and one fit sees one sample. Give each delayed input a column of its own "
            'in B and D, or use design_robust_predictor(method="exact").'
        )
    P, (y, u) = full_covariance(as_covariance(P, "P", infinite=True), "P", n, "states"), as_sample(system, y, u)
    belief = Belief(as_vector(x, "x", n) - point["x"], square_root(finite_part(P)), np.eye(n)[:, np.isinf(np.diag(P))])
    fit = equations.residuals(belief, y - point["y"], (u - point["u"])[None])
    if not fit.consistent:
        raise InfeasibleError(
            "No state fits: x, where P holds it exactly, and the sample contradict an equation that has no noise. "
            "Enlarge P, or give that equation some noise."
        )
    return system, factors, fit
