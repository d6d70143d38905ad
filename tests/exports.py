"""Compiles an export strictly, and calls it from Python."""

import ctypes
import subprocess

import numpy as np
from numpy.testing import assert_allclose

from lmiobs import Equations, save

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion", "-Wdouble-promotion"]
_ALONE = ["-ffreestanding", "-nostdinc", "-nostdlib", "-fno-stack-protector"]
_STATE = '#include "my-export.h"\nmy_export_state state;\n'


class Export:
    """An estimator's C, with one state. An observer is compiled without any library, unless its equations need one."""

    def __init__(self, estimator, folder, precision="double", flags=()):
        save(estimator, folder / "my-export.c", precision=precision)
        (folder / "state.c").write_text(_STATE)
        libraries = (
            ["-lm"]
            if hasattr(estimator, "hold") or isinstance(getattr(estimator, "plant", None), Equations)
            else _ALONE
        )
        command = ["cc", *STRICT, *flags, "-fPIC", "-shared", "my-export.c", "state.c", "-o", "export.so", *libraries]
        subprocess.run(command, cwd=folder, check=True)
        self.library, self.dtype = ctypes.CDLL(str(folder / "export.so")), np.dtype(precision.replace("float", "f4"))
        self.state, self.system = ctypes.byref(ctypes.c_char.in_dll(self.library, "state")), estimator.system
        self.library.my_export_init(self.state)

    def step(self, y, u, p=None, h=None):
        """`[x, f]` and the status."""
        x, f = (np.zeros(len(names), self.dtype) for names in (self.system.states, self.system.unknowns))
        given = [np.array(signal, self.dtype).ctypes for signal in (y, u, p) if signal is not None]
        given += [] if h is None else [np.ctypeslib.as_ctypes_type(self.dtype)(h)]
        status = self.library.my_export_step(self.state, *given, x.ctypes, f.ctypes)
        return np.r_[x, f], status


def assert_steps_match(export, estimator, y, u, p=None, t=None, tolerance=1e-9):
    """The export and the estimator, both from their start, agree at every sample. Returns Python's estimates."""
    estimator.reset()
    estimates = []
    for k in range(len(y)):
        more = {name: signal[k] for name, signal in (("p", p), ("t", t)) if signal is not None}
        values, status = export.step(y[k], u[k], more.get("p"), None if t is None else t[k] - t[max(k - 1, 0)])
        estimates.append(estimate := estimator.step(y[k], u[k], **more))
        assert_allclose(values, np.r_[estimate.x, estimate.f], rtol=tolerance, atol=tolerance)
        assert status == estimate.status
    return estimates
