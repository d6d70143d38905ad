"""From a gain to an observer with a certificate, or to nothing."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...runtime.observer import Observer
from ...runtime.observer.certificate import ObserverCertificate
from ...runtime.observer.error import error_model
from ...runtime.observer.lyapunov import Lyapunov, margin
from ..progress import report
from .corrections import corrected_form
from .placement import poles_of
from .proofs import disc_proofs, norm_proof, plain
from .task import Gain, Task

_DECAY_SHARES = (0.01, 0.1, 0.5, 1.0)  # of the way from the spectral radius to 1, where no decay was asked for


def certified(task: Task, gain: Gain) -> Observer | None:
    """The observer of `gain`, if all that the task asks can be proved of it."""
    report("verifying")
    try:
        with np.errstate(all="ignore"):
            return _certified(task, gain)
    except np.linalg.LinAlgError:
        return None


def _certified(task: Task, gain: Gain) -> Observer | None:
    request, form, region = task.request, task.form, task.region
    K, count = gain.K[: form.order], len(region.all_discs)
    if not (np.isfinite(gain.K).all() and (task.has_delays or region.contains(poles_of(task.poles, gain), 0).all())):
        return None
    if task.has_delays:  # a single proof is for a disc that lies inside all the others
        proofs = list(gain.proofs * count if len(gain.proofs) == 1 else gain.proofs[:count])
        decay = _decay_with_delays(task, K, proofs[0])
    else:
        decay, first = _prove(task, gain, 0.0, _decays(task, gain))
        proofs = [first, *(_prove(task, gain, centre, [radius])[1] for centre, radius in region.discs)]
    bound = None
    if request.norm:
        form = corrected_form(task, gain)
        proof, bound = norm_proof(error_model(form, request.root), K, request.norm, (gain.proofs or proofs[:1])[-1])
        proofs.append(proof)
    observer = Observer(request.system, form, K, request.x0, method=task.method)
    if form.ordinary:
        proofs = [proof._replace(basis=proof.basis / form.scales.states) for proof in proofs]
    for chosen in ([plain(proof) or proof for proof in proofs], proofs):
        certificate = _certificate(task, observer, decay, bound, chosen)
        if (found := certificate._margin()) > 0:
            observer.certificate = replace(certificate, margin=float(found))
            return observer
    return None


def _certificate(
    task: Task, observer: Observer, decay: float, bound: float | None, proofs: list[Lyapunov]
) -> ObserverCertificate:
    request = task.request
    discs = [(*disc, proof) for disc, proof in zip(task.region.discs, proofs[1:], strict=False)]
    certificate = ObserverCertificate(observer, decay, bound, 0.0, *proofs[0], discs, request.region.damping)
    if request.norm is None:
        return certificate
    return replace(certificate, objective=request.norm, norm=proofs[-1], noise_root=request.root)


def _decays(task: Task, gain: Gain) -> list[float]:
    """The decay that was asked for or, if none was, some that are near the spectral radius."""
    if task.region.decay < 1:
        return [task.region.decay]
    radius = float(np.abs(poles_of(task.poles, gain)).max(initial=0))
    return [1 - (1 - share) * (1 - radius) for share in _DECAY_SHARES]


def _prove(task: Task, gain: Gain, centre: float, radii: list[float]) -> tuple[float, Lyapunov]:
    """The first of the `radii` with a proof that needs no basis, or else with any proof; else `LinAlgError`."""
    order, found = task.form.order, []
    for radius in radii:
        for proof in disc_proofs(task.poles, gain.K[:order], gain.L[:order, :order], (centre, radius)):
            if plain(proof):
                return radius, proof
            found.append((radius, proof))
    if not found:
        raise np.linalg.LinAlgError
    return found[0]


def _decay_with_delays(task: Task, K: Array, proof: Lyapunov) -> float:
    """The decay that was asked for or, if none was, one that half of the proof's margin pays for."""
    if task.region.decay < 1:
        return task.region.decay
    return float((1 - max(margin(task.poles, K, proof), 0) / 2) ** (1 / (task.poles.lags[-1] + 1)))
