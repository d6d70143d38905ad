"""Runs two exported MHEs on an emulated Cortex-M, and gives their flash, their RAM and their instructions.

Needs LMIOBS_DATA, and Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm or the like.
"""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lmiobs import Noise, design_from_file, read_log, save

HERE = Path(__file__).resolve().parent
TOOLS = ("arm-none-eabi-gcc", "qemu-system-arm")
BOARDS = {"cortex-m4": ("mps2-an386", "fpv4-sp-d16"), "cortex-m7": ("mps2-an500", "fpv5-d16")}
FLAGS = "-std=c99 -O2 -ffp-contract=fast -fno-math-errno -pedantic -Wall -Wextra -Werror -mthumb -mfloat-abi=hard"
TICKS = 2**7 / 40  # of the board's 25 MHz timer in one instruction, to which the emulator gives 2**7 ns


class Run(NamedTuple):
    x: np.ndarray
    status: np.ndarray
    instructions: np.ndarray
    flash: int  # bytes, with what the export needs of the C library
    state: int
    stack: int


def emulate(estimator, y, u, processor, precision):
    """Export an estimator without unknown inputs, and step it over a log on the board of that `processor`."""
    board, unit = BOARDS[processor]
    compiler = [TOOLS[0], *FLAGS.split(), f"-mcpu={processor}", f"-mfpu={unit}", "-nostartfiles", "-Wl,--gc-sections"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def call(*command):
            done = subprocess.run(command, cwd=folder, capture_output=True, timeout=300)
            if done.returncode:
                raise RuntimeError(done.stderr.decode())
            return done.stdout

        save(estimator, folder / "cell.c", precision=precision)
        rows = ("{" + ", ".join(f"(cell_real){value!r}" for value in row) + "}" for row in np.hstack([y, u]).tolist())
        table = f"static const cell_real samples[][CELL_OUTPUTS + CELL_INPUTS] = {{{', '.join(rows)}}};\n"
        (folder / "log.h").write_text(table)
        call(*compiler, "-c", "cell.c")
        call(*compiler, "cell.o", "-lm", "-e", "cell_step", "-u", "cell_init", "-o", "alone.elf")
        call(*compiler, "-I.", "-T", HERE / "cortex_m/board.ld", HERE / "cortex_m/board.c", "cell.o", "-lm", "-e", "0")
        quiet = ["-display", "none", "-monitor", "none", "-serial", "none", "-nic", "none"]
        call(TOOLS[1], "-machine", board, *quiet, "-semihosting", "-icount", "shift=7", "-kernel", "a.out")
        results = np.fromfile(folder / "results").reshape(len(y), -1)
        flash = sum(map(int, call("arm-none-eabi-size", "alone.elf").splitlines()[1].split()[:2]))
        state = next(line for line in call("arm-none-eabi-nm", "-S", "a.out").splitlines() if line.endswith(b" state"))
    x, (status, ticks, stack) = results[:, :-3], results[:, -3:].T
    return Run(x, status.astype(int), ticks / TICKS, flash, int(state.split()[1], 16), int(stack.max()))


def battery(data):
    """The MHE of designs/battery_mhe.toml, and the `y` and `u` of the second drive cycle."""
    estimator = design_from_file(HERE.parent / "designs" / "battery_mhe.toml")
    log = read_log(Path(data) / "battery" / "cycle2.csv", estimator.system)
    return estimator, log.y, log.u


def reactor():
    """The MHE of designs/reactor.toml, and the `y` and `u` of a simulated run."""
    estimator = design_from_file(HERE.parent / "designs" / "reactor.toml")
    log = estimator.plant.simulate(steps=120, x0=[0.5, 0.05, 0], noise=Noise(1e-6, 0.0625), seed=0)
    return estimator, log.y, log.u


if __name__ == "__main__":
    from timing import print_table

    rows = []
    for name, (estimator, y, u) in {"Battery": battery(os.environ["LMIOBS_DATA"]), "Reactor": reactor()}.items():
        for case in (("cortex-m4", "float"), ("cortex-m7", "double"), ("cortex-m4", "double")):
            run = emulate(estimator, y, u, *case)
            sizes = (f"{size / 1000:.1f}" for size in (run.flash, run.state, run.stack))
            counts = (f"{count:,.0f}" for count in (np.median(run.instructions), run.instructions.max()))
            rows.append((name, *case, *sizes, *counts, f"{np.abs(run.x - estimator.run(y, u).x).max():.0e}"))
    header = "Plant, Processor, Precision, Flash kB, State kB, Stack kB, Median step, Worst step, Largest difference"
    print_table(header.split(", "), rows)
