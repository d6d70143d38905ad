"""A saved estimator comes back bit for bit, serves without lmiobs, and is never half written or silently damaged."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import lmiobs
from lmiobs import InputError, LmiobsWarning, Noise, System, load, save

from .estimators import DESIGNS, NOISE, PLANT, RELEASES, SUFFIXES, designed, further_signals, signals, steps, under_way
from .plants import CASES, case

READERS = {".json": lambda path: json.loads(path.read_text()), ".npz": np.load, ".mat": scipy.io.loadmat}


def assert_same_run(copy, original):
    ours, theirs = (
        estimator.run(*signals(original.system), **further_signals(original)) for estimator in (copy, original)
    )
    for name in ("x", "f", "cov", "status"):
        assert_array_equal(getattr(ours, name), getattr(theirs, name))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("name", DESIGNS)
def test_every_kind_survives_every_format(tmp_path, name, suffix):
    original = under_way(name)
    save(original, tmp_path / f"e{suffix}")
    copy = load(tmp_path / f"e{suffix}")
    save(original, tmp_path / "first.json")
    save(copy, tmp_path / "second.json")
    text = (tmp_path / "first.json").read_text()
    assert type(copy) is type(original) and text == (tmp_path / "second.json").read_text()
    json.loads(text, parse_constant=pytest.fail)
    assert copy.system.states == original.system.states and copy.system.outputs == original.system.outputs
    assert_same_run(copy, original)
    assert_array_equal(steps(copy, range(14, 30)), steps(original, range(14, 30)))
    assert getattr(copy, "certificate", None) is None or copy.certificate.verify()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_odd_shapes_survive(tmp_path, suffix):
    plants = [System(0.5), System(0.5, C=np.zeros((0, 1))), System(-1, 1, E=0), System(0.5, Bw=np.zeros((1, 0)))]
    filters = [lmiobs.design_kalman(plant, Noise(1, 1), P0=100) for plant in plants]
    filters += [lmiobs.design_kalman(case(name).system, case(name).noise, P0=1e4) for name in CASES]
    for original in [*filters, *map(lmiobs.steady_state, filters)]:
        save(original, tmp_path / f"e{suffix}")
        assert_same_run(load(tmp_path / f"e{suffix}"), original)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_plants_of_single_samples_survive(tmp_path, suffix):
    original = lmiobs.design_mhe(PLANT, NOISE, horizon=4)
    original.step(1.5, 3, system=PLANT.replace(A=0.5 * np.eye(2)))
    save(original, tmp_path / f"e{suffix}")
    assert_array_equal(steps(load(tmp_path / f"e{suffix}"), range(9)), steps(original, range(9)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("release, name", [(release, name) for release in RELEASES for name in RELEASES[release][1]])
def test_the_files_of_every_release_resume(release, name, suffix):
    folder = RELEASES[release][0]
    expected, estimator = json.loads((folder / "expected.json").read_text())[name], load(folder / f"{name}{suffix}")
    tolerance = 1e-4 if name == "robust_exact" else 1e-8  # that one solves an SDP at each step
    assert_allclose(steps(estimator, range(14, 30))[[0, -1]], expected, atol=tolerance)
    assert getattr(estimator, "certificate", None) is None or estimator.certificate.verify()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_released_continuous_observer_loads(suffix):
    observer = load(RELEASES["0.2.0"][0] / f"observer_continuous{suffix}")
    assert observer.certificate.verify()
    assert_allclose(observer.gain.ravel(), [3.291311, 0.416364], rtol=0.01)


def test_a_released_design_file_with_formulas_loads():
    estimator = lmiobs.design_from_file(RELEASES["0.2.0"][0] / "formulas.toml")
    assert_allclose(estimator.family.at(speed=20).A, [[0.8, 0.1], [0, 0.5]])
    assert_allclose(estimator.family.curves["drag"](0.5), np.tanh(0.5), atol=0.01)


@pytest.mark.parametrize("suffix", [*SUFFIXES, ""])
@pytest.mark.parametrize("name", ["observer", "observer_delay", "steady_filter", "steady_predictor"])
def test_the_top_level_replays_without_lmiobs(tmp_path, name, suffix):
    observer, path, keys = designed(name), tmp_path / f"e{suffix}", (*"ABCDK", "z0", "u_op", "y_op", "x_op", "dt")
    save(observer, path)
    file = READERS[suffix](path) if suffix else {k: np.loadtxt(path / f"{k}.csv", delimiter=",", ndmin=2) for k in keys}
    A, B, C, D, K, z0, u_op, y_op, x_op, dt = (np.array(file[key]) for key in keys)
    y, u = signals(observer.system, 12)
    replayed = scipy.signal.dlsim((A, B, C, D, dt.item()), np.c_[u - u_op.T, y - y_op.T], x0=z0.ravel())[1]
    replayed[:, : x_op.size] += x_op.ravel()
    observer.reset()
    assert_allclose(replayed[2:], steps(observer, range(12))[2:], atol=1e-10)
    assert_array_equal(K, observer.gain)


def test_a_long_delay_is_kept_as_a_lag(tmp_path):
    observer = lmiobs.design_observer(System({0: 0.5, 5000: 0.1}))
    save(observer, tmp_path / "e.json")
    save(observer, tmp_path / "csv")
    file = READERS[".json"](tmp_path / "e.json")
    assert "A" not in file and "lags" in file["note"] and (tmp_path / "csv/update_lag_5000.csv").exists()
    assert_same_run(load(tmp_path / "e.json"), observer)


def test_names_are_text_to_a_spreadsheet(tmp_path):
    save(designed("observer"), tmp_path)
    assert "u1,'=valve\n" in (tmp_path / "names.csv").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_damage_is_named(tmp_path, suffix):
    path, rng = tmp_path / f"e{suffix}", np.random.default_rng(0)
    save(observer := designed("steady_predictor"), path)
    data = path.read_bytes()
    for size in (10, len(data) // 2, len(data) - 9):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=f"e{suffix}: .*damaged"):
            load(path)
    for at in rng.integers(len(data), size=40):
        path.write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        try:
            copy = load(path)
        except (InputError, LmiobsWarning):
            continue
        assert_same_run(copy, observer)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"format_version": 4}, "newer format version 4"),
        ({"format": "other"}, "not an estimator"),
        ({"kind": "oracle"}, "damaged"),
        ({"K": [[1.0]]}, "damaged.*K is not"),
        ({"plant": None}, "damaged.*plant/A is absent"),
        ({"x_op": [0, 0]}, "damaged.*x_op does not agree"),
    ],
)
def test_edited_files_are_refused(tmp_path, change, message):
    save(designed("observer"), path := tmp_path / "e.json")
    path.write_text(json.dumps(READERS[".json"](path) | change))
    with pytest.raises(InputError, match=message):
        load(path)


def test_an_edited_certificate_is_announced_and_fails(tmp_path):
    save(designed("observer"), path := tmp_path / "e.json")
    file = READERS[".json"](path)
    file["certificate"]["decay"] = 0.01
    path.write_text(json.dumps(file))
    with pytest.warns(LmiobsWarning, match="edited or damaged"):
        assert not load(path).certificate.verify()


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    save(designed("observer"), path := tmp_path / "e.npz")
    np.savez(path, **dict(np.load(path)) | {"K": np.array([Trap()])})
    with pytest.raises(InputError, match="damaged"):
        load(path)
    assert not (tmp_path / "sprung").exists()


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "e.c").write_text("written by lmiobs")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="Cannot write.*No space"):
        save(designed("observer"), path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "written by lmiobs"


@pytest.mark.parametrize(
    "name, target, options, message",
    [
        ("observer", "e.pkl", {}, "End it in .json"),
        ("observer", "nowhere/e.json", {}, "Cannot write"),
        ("observer", "e.json", {"precision": "float"}, "Only C"),
        ("robust", "e.c", {}, "steady_state"),
        ("mhe", "folder", {}, "fixed-gain"),
    ],
)
def test_what_cannot_be_saved(tmp_path, name, target, options, message):
    with pytest.raises(InputError, match=message):
        save(designed(name), tmp_path / target, **options)
    assert not list(tmp_path.iterdir())


def test_loading_and_running_import_no_cvxpy(tmp_path):
    for name, suffix in zip(("observer_hinf", "kalman", "mhe"), SUFFIXES, strict=True):
        save(designed(name), tmp_path / f"{name}{suffix}")
    program = """
import sys, lmiobs, lmiobs.cli
assert not {"cvxpy", "matplotlib", "pandas", "scipy.io"} & set(sys.modules)
for path in sys.argv[1:]:
    estimator = lmiobs.load(path)
    point = estimator.system.operating_point
    estimator.run([point["y"]] * 9, [point["u"]] * 9)
assert not {"cvxpy", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program, *tmp_path.iterdir()], check=True)


def text_leaves(tree, path=()):
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from text_leaves(value, (*path, key))
        elif isinstance(value, str) or (isinstance(value, list) and value and isinstance(value[0], str)):
            yield tree, key, (*path, key)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["mhe_family", "observer_family", "robust"])
def test_the_checksum_covers_text_too(tmp_path, name):
    save(under_way(name), path := tmp_path / "e.json")
    file = READERS[".json"](path)
    for table, key, where in list(text_leaves(file)):
        kept = table[key]
        digit = re.sub(r"[1-8](?=\.\d)", lambda found: str(int(found[0]) + 1), str(kept), count=1)
        table[key] = [f"{kept[0]}x", *kept[1:]] if isinstance(kept, list) else digit if digit != kept else f"{kept}x"
        path.write_text(json.dumps(file))
        with pytest.raises((InputError, LmiobsWarning)):
            load(path)
            pytest.fail(f"{where} was changed in silence")
        table[key] = kept
