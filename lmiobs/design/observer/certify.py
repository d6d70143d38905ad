"""The one check: from a proposed gain to an observer with a verified certificate, or to nothing."""

from dataclasses import replace

import numpy as np

from ...lmi.candidate import Gain, Lyapunov
from ...lmi.certificate import Certificate
from ...lmi.claims.claim import GainClaim
from ...runtime.observer import Observer
from ...runtime.observer.error import FormWithGains
from .corrections import with_corrections
from .routes.placement import poles_of
from .task import Task


def certified(task: Task, gain: Gain) -> Observer | None:
    """The observer of `gain`, if all that the task asks can be proved of it."""
    try:
        with np.errstate(all="ignore"):
            if not np.isfinite(gain.K).all():
                return None
            if task.graph.is_plain and not task.region.contains(poles_of(task.poles, gain), 0).all():
                return None  # which is quicker to see than that no proof exists
            gains = with_corrections(task, gain)
            return sealed(task, gains, claims_of(task, gains, gain))
    except np.linalg.LinAlgError:
        return None


def claims_of(task: Task, gains: FormWithGains, gain: Gain) -> list[GainClaim]:
    """The task's claims, each with matrices that should prove it; `LinAlgError` if none are found."""
    decay = task.decay_claim.proved(gains, gain)
    if task.norm is None:
        return [decay]
    assert decay.proof is not None
    norm = task.norm.proved(gains, gain._replace(proofs=gain.proofs or (decay.proof,)))
    if norm.shares_proof and not task.graph.is_single:
        return [replace(decay, proof=norm.proof), norm]
    return [decay.with_proofs(lambda proof: replace(proof, inputs=np.zeros(0))), norm]


def sealed(task: Task, gains: FormWithGains, claims: list[GainClaim]) -> Observer | None:
    """The observer with the certificate of these claims about the scaled form, if they hold in the user's units."""
    observer = Observer(task.request.plant, gains.form, gains.K, task.request.x0, method=task.method, M=gains.M)
    units = 1.0 if gains.form.units is None else gains.form.units[0]

    def in_user_units(proof: Lyapunov) -> Lyapunov:
        return replace(proof, basis=proof.basis / units)

    def folded(proof: Lyapunov) -> Lyapunov:
        return in_user_units(proof).without_basis() or in_user_units(proof)

    for change in (folded, in_user_units):  # a reader has less to do if the basis is the identity
        observer.certificate = Certificate.of(observer, [claim.with_proofs(change) for claim in claims])
        if observer.certificate:
            return observer
    return None
