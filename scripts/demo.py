"""Designs an observer and a bounded MHE for a battery cell, runs both on a simulated log, and exports the gains."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import lmiobs

DESIGNS = Path(__file__).parent.parent / "designs"
SETTLED = 300  # seconds
COOLANT = 8.0


def simulated_log(cell):
    """Twenty minutes of bursts of heat, on a cell that starts at its coolant's temperature."""
    rng = np.random.default_rng(0)
    heat = np.repeat(rng.uniform(0, 4, 20) * (np.arange(20) > 0), 60)
    u = np.column_stack([heat, np.full(len(heat), COOLANT)])
    return cell.simulate(u, x0=COOLANT, noise=lmiobs.Noise(1e-4, 1e-2), seed=1)


def plot(log, estimates, path):
    figure, axes = plt.subplots(figsize=(8, 3.2), layout="constrained")
    axes.plot(log.y, color="0.7", linewidth=1, label="surface reading")
    axes.plot(log.x[:, 0], color="black", linewidth=2.2, label="true core")
    for (name, estimate), colour in zip(estimates.items(), ("tab:orange", "deepskyblue"), strict=True):
        axes.plot(estimate.x[:, 0], color=colour, linewidth=1.1, label=name)
    axes.axhline(COOLANT, color="tab:red", linestyle="--", linewidth=1, label="bound")
    axes.set(xlabel="time, s", ylabel="temperature, °C", xlim=(-10, len(log.y)))
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)


def main(folder):
    print("Designing. The first run also compiles the loops, which takes about half a minute.", flush=True)
    observer, mhe = (lmiobs.design_from_file(DESIGNS / f"battery_{kind}.toml") for kind in ("observer", "mhe"))
    print(f"Observer gain {observer.gain.ravel().round(4)}; certificate verified: {observer.certificate.verify()}")
    log = simulated_log(observer.system)
    estimates = {"observer": observer.run(log.y, log.u), "bounded MHE": mhe.run(log.y, log.u)}
    print(f"RMS error in the core temperature after {SETTLED} s, from a start 20 °C wrong:")
    for name, core in {"surface reading": log.y, **{name: result.x for name, result in estimates.items()}}.items():
        print(f"  {name:16}{np.sqrt(np.mean((core[:, 0] - log.x[:, 0])[SETTLED:] ** 2)):6.2f} °C")
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("observer.json", "observer.mat", "observer.c"):
        lmiobs.save(observer, folder / name)
    plot(log, estimates, folder / "estimates.png")
    print(f"Wrote {', '.join(sorted(path.name for path in folder.iterdir()))} to {folder}")


if __name__ == "__main__":
    plt.switch_backend("agg")
    main(Path(sys.argv[1]))
