"""Estimates a reactor's concentrations, a battery's core temperature and a car's sideslip, and exports to C."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import lmiobs

DESIGNS = Path(__file__).parent.parent / "designs"
SETTLED = 300  # seconds
COOLANT = 8.0


def rms(error):
    return np.sqrt(np.mean(error**2))


def panel(time, truth, estimates, **labels):
    """Axes with the truth in black, and the estimates over it."""
    axes = plt.subplots(figsize=(8, 3.2), layout="constrained")[1]
    axes.plot(time, truth, color="black", linewidth=2.2, label="truth")
    for (name, values), colour in zip(estimates.items(), ("tab:orange", "deepskyblue"), strict=True):
        axes.plot(time, values, color=colour, linewidth=1.1, label=name)
    axes.set(xlabel="time, s", **labels)
    axes.margins(x=0.01)
    return axes


def write(axes, path):
    axes.figure.legend(loc="outside upper center", ncols=5, frameon=False)
    axes.figure.savefig(path, dpi=100)


def reactor(folder):
    """Half a minute of a nonlinear reactor, of which only the pressure is read, from a poor first guess."""
    mhe, noise = lmiobs.design_from_file(DESIGNS / "reactor.toml"), lmiobs.Noise(1e-6, 0.0625)
    kalman = lmiobs.design_kalman(mhe.plant, noise, x0=[1, 0, 4], P0=0.25)
    log = mhe.plant.simulate(steps=120, x0=[0.5, 0.05, 0], noise=noise, seed=1)
    states = {"extended filter": kalman.run(log.y).x, "bounded MHE": mhe.run(log.y).x}

    print("Reactor, stated as equations. RMS error in the concentrations after 10 s:")
    for name, x in states.items():
        print(f"  {name:20}{rms((x - log.x)[40:]):6.3f} mol/L")
    lmiobs.save(mhe, folder / "reactor.c")
    shown = {name: x[:, 1] for name, x in states.items()}
    write(panel(np.arange(120) / 4, log.x[:, 1], shown, ylabel="concentration of B"), folder / "concentration.png")


def battery(folder):
    """Twenty minutes of bursts of heat, on a cell that starts at its coolant's temperature."""
    observer, mhe = (lmiobs.design_from_file(DESIGNS / f"battery_{kind}.toml") for kind in ("observer", "mhe"))
    print(f"\nBattery. Observer gain {observer.gain.ravel().round(4)}; verified: {observer.certificate.verify()}")
    heat = np.repeat(np.random.default_rng(0).uniform(0, 4, 20) * (np.arange(20) > 0), 60)
    u = np.column_stack([heat, np.full(len(heat), COOLANT)])
    log = observer.system.simulate(u, x0=COOLANT, noise=lmiobs.Noise(1e-4, 1e-2), seed=1)
    cores = {"observer": observer.run(log.y, log.u).x[:, 0], "bounded MHE": mhe.run(log.y, log.u).x[:, 0]}

    print(f"RMS error in the core temperature after {SETTLED} s, from a start 20 °C wrong:")
    for name, core in {"surface reading": log.y[:, 0], **cores}.items():
        print(f"  {name:20}{rms((core - log.x[:, 0])[SETTLED:]):6.2f} °C")
    for name in ("observer.json", "observer.mat", "observer.c"):
        lmiobs.save(observer, folder / name)
    lmiobs.save(mhe, folder / "mhe.c")
    axes = panel(np.arange(len(heat)), log.x[:, 0], cores, ylabel="core temperature, °C")
    axes.plot(log.y, color="0.7", linewidth=1, label="surface reading", zorder=0)
    axes.axhline(COOLANT, color="tab:red", linestyle="--", linewidth=1, label="bound")
    write(axes, folder / "estimates.png")


def car(folder):
    """A lap of 60 s, slow in the bends and fast between them, with tyres that near their limit."""
    observer, kalman = (lmiobs.design_from_file(DESIGNS / f"{name}.toml") for name in ("car", "car_kalman"))
    proof = observer.certificate
    print(f"\nCar. Decay {proof.decay} at every speed and every slope of the tyres; verified: {proof.verify()}")
    time = np.arange(6000) * observer.system.dt
    speed, steer = 36 + 14 * np.cos(2 * np.pi * time / 15), 0.04 * np.sin(np.pi * time / 15) ** 5
    lap = observer.family.simulate(steer, p=speed, noise=lmiobs.Noise([2.5e-7, 4e-6], [0.36, 2.5e-5]), seed=0)
    truth, estimators = np.degrees(lap.x[:, 0]), {"certified observer": observer, "Kalman filter": kalman}
    slips = {name: np.degrees(each.run(lap.y, lap.u, p=speed).x[:, 0]) for name, each in estimators.items()}

    print(f"RMS error in a sideslip that reaches {np.abs(truth).max():.1f} degrees:")
    for name, slip in {"taken as zero": 0, **slips}.items():
        print(f"  {name:20}{rms(slip - truth):6.2f} degrees")
    lmiobs.save(observer, folder / "car.c")
    write(panel(time, truth, slips, ylabel="sideslip, degrees"), folder / "lap.png")


def main(folder):
    plt.switch_backend("agg")
    folder.mkdir(parents=True, exist_ok=True)
    reactor(folder)
    battery(folder)
    car(folder)
    print(f"\nWrote {', '.join(sorted(path.name for path in folder.iterdir()))} to {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
