"""The plant, and what can be done with it alone."""

from typing import Any

from ..arrays import Numbers
from ..errors import InputError
from .checks import as_instance
from .discretization import TOLERANCE, sample_plant, sample_with_noise
from .interop import system_arguments
from .noise import Noise
from .nonlinear.form import Sampling
from .plant import Lagged, LaggedMatrices, Plant, require_discrete
from .simulation import Simulation, simulate
from .uncertainty import Uncertainty, as_deltas, as_factors, perturbed
from .white_noise import density_root

__all__ = ["Lagged", "LaggedMatrices", "System", "as_discrete", "as_system", "discretize"]


class System(Plant):
    """A linear plant, about its operating point.

        E x[k+1] = Σ A_i x[k-i] + Σ B_j u[k-j] + Bf f[k] + Bw w[k] + Bv v[k]
            y[k] = Σ C_i x[k-i] + Σ D_j u[k-j] + Df f[k] + Dw w[k] + Dv v[k]

    `u` is known, `f` is unknown and has no model, `w` and `v` are noise. `A`, `B`, `C` and `D` are each a matrix or
    `{lag: matrix}`, and read back in the same way; `lagged` has all four as mappings.

    Args:
        A: The state matrix.
        B: How the known inputs enter the states; none by default.
        C: What the outputs measure; by default, every state.
        D: How the known inputs enter the outputs.
        E: The descriptor matrix, which may be singular, wide or tall; by default the identity.
        Bf: How the unknown inputs enter the states. In a continuous plant, `Bf` and `Df` may have delays too.
        Df: How they enter the outputs.
        Bw: How the process noise enters the states; by default the identity.
        Bv: How the measurement noise enters the states.
        Dw: How the process noise enters the outputs.
        Dv: How the measurement noise enters the outputs; by default the identity.
        dt: The sample time in seconds. 0 is continuous time, where lags are seconds.
        states: The states' names; by default `x1`, `x2`, ...
        inputs: The known inputs' names, by which logs and frames are read.
        outputs: The outputs' names.
        unknowns: The unknown inputs' names.
        operating_point: `{"x": ..., "u": ..., "y": ...}`, each zero by default.
        sampling_error: Set by `discretize`: the relative error in the sampled plant's response, or 0 if it is exact.

    Raises:
        InputError: The sizes or the names do not fit together, or an entry is not finite.

    Examples:
        >>> import lmiobs
        >>> lmiobs.System([[1, 0.1], [0, 1]], B=[0, 0.1], C=[1, 0], dt=0.1)
        <System: 2 equations, 2 states, 1 inputs, 1 outputs, 0 unknowns, dt=0.1>
    """

    @classmethod
    def from_control(cls, model: Any) -> "System":
        """The plant of a python-control or scipy.signal model.

        Args:
            model: A state-space model or a transfer function.

        Raises:
            InputError: It is improper, static, or of another type.
        """
        return cls(**system_arguments(model))

    def replace(self, **changes: Any) -> "System":
        """A copy with some of the constructor's arguments changed. Those left to their defaults follow.

        Args:
            **changes: Arguments of `System`, such as `C=...`.
        """
        given = {name: value for name, value in self.arguments().items() if not self.is_default(name)}
        return System(**(given | changes))

    def discretize(self, dt: float, tolerance: float = TOLERANCE) -> "System":
        """This continuous plant sampled, with `u`, `f` and `w` held between samples.

        Delays may have any length. Those of inputs and readings are sampled exactly. Those in `A` are approximated:
        the result's `sampling_error` says how well, and a warning is given if that is over 1%. An unknown input that
        acts late gets a further state, which keeps its last value.

        Args:
            dt: The sample time in seconds.
            tolerance: A delay in `A` gives a series of ever longer lags. Terms below this share are cut off.

        Raises:
            InputError: The plant is discrete or not regular, or sampling would change its stability.
        """
        return sample_plant(self, dt, tolerance)

    def simulate(
        self,
        u: Numbers = None,
        *,
        steps: int | None = None,
        x0: Numbers = None,
        f: Numbers = None,
        noise: Noise | None = None,
        seed: Any = None,
    ) -> Simulation:
        """A trajectory that satisfies both equations.

        Args:
            u: The known inputs, a row per sample; by default the operating point.
            steps: The number of samples, if neither `u` nor `f` gives it.
            x0: The start. Its slow part is kept, and the rest is made to fit.
            f: The unknown inputs.
            noise: The covariance of the Gaussian noise to draw; none by default.
            seed: A whole number or a NumPy generator.

        Raises:
            InputError: The plant is continuous, overflows, or cannot follow the inputs given.
        """
        return simulate(self, u, steps=steps, x0=x0, f=f, noise=noise, seed=seed)

    def perturbed(self, uncertainty: Uncertainty, delta: Any) -> "System":
        """The plant for one `Δ`.

        Args:
            uncertainty: How `Δ` enters the matrices.
            delta: A matrix, a number (times the identity), or a tuple `(Δ, Δ')` if the two differ.
        """
        factors = as_factors(self, uncertainty)
        return perturbed(self, factors, as_deltas(factors, delta))


def discretize(system: Any, noise: Noise, dt: float, tolerance: float = TOLERANCE) -> tuple[Any, Noise]:
    """Sample a continuous plant together with its white noise.

    Args:
        system: A `System` with `dt=0`, or continuous `Equations`. Its inputs are held between samples.
        noise: A `Noise` with `density=True`.
        dt: The sample time in seconds.
        tolerance: As for `System.discretize`.

    Returns:
        The sampled plant, and the noise that one sample gathers: `Q` has a row for each state, and `R` is unchanged.
        Nonlinear equations gather their noise step by step, so for those `Q` stays the density.

    Raises:
        InputError: The noise is no density, or white noise reaches an output or an algebraic state.

    Examples:
        >>> import lmiobs
        >>> plant, noise = lmiobs.discretize(lmiobs.System(0, dt=0), lmiobs.Noise(2, 1, density=True), 0.25)
        >>> round(noise.Q.item(), 12)
        0.5
    """
    noise = as_instance(noise, "noise", Noise)
    if not _are_equations(system):
        return sample_with_noise(system if isinstance(system, System) else as_system(system), noise, dt, tolerance)
    if system.is_linear:
        return sample_with_noise(system.system, noise, dt, tolerance)
    sampled = system.sampled(Sampling(dt, is_white=True, tolerance=tolerance))
    density_root(system.system, noise)  # refuses noise that is no density, or that reaches a reading
    return sampled, Noise(noise.Q, noise.R)


def _are_equations(plant: Any) -> bool:
    """`Equations` are built on this module, so it cannot import them."""
    return hasattr(plant, "is_linear") and hasattr(plant, "linearize")


def as_system(system: Any) -> System:
    """The plant that a design was given, which may be another library's model."""
    if hasattr(system, "members") and hasattr(system, "curves"):
        raise InputError(
            "One plant is needed here, not a Family. Pass one of its plants, family.at(...), or use design_observer, "
            "design_kalman, design_mhe or smooth, which take a family."
        )
    if _are_equations(system):
        if not system.is_linear:
            raise InputError(
                "A linear plant is needed here, and these equations are not linear. Pass their tangent, "
                "equations.linearize(x, u), or use design_kalman, design_mhe or design_observer, which take them."
            )
        system = system.system
    if isinstance(system, System) and system.has_late_unknowns:
        require_discrete(system)
    return system if isinstance(system, System) else System.from_control(system)


def as_discrete(system: Any) -> System:
    """The plant that a design was given, which must be in discrete time."""
    require_discrete(system := as_system(system))
    return system
