"""A program that was written against any release still finds its names, arguments, attributes and flags."""

import json
import re
from functools import cache
from pathlib import Path

import pytest

import lmiobs

from .interface import FOLDER, interface

RELEASES = sorted(path.stem for path in FOLDER.glob("*.json"))
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Members without an underscore that no release's manual has mentioned. They served the design and the files.
NEVER_PUBLIC = {"adopt", "install", "seal", "sharpened", "candidates"}
today = cache(interface)


def breaks(old, new):
    """How a call that suited the `old` parameters would fail with the `new` ones, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    found = []
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            continue
        if name not in now:
            found.append(f"{name} is gone")
        elif kind in BY_POSITION and (now[name][0] != place or now[name][1] not in (kind, "POSITIONAL_OR_KEYWORD")):
            found.append(f"{name} has moved")
        elif default is not None and now[name][2] != default:
            found.append(f"the default of {name} has changed")
    needed = {name for name, (_, kind, default) in now.items() if default is None and not kind.startswith("VAR_")}
    return found + [f"{name} is new, and has no default" for name in needed - {name for name, *_ in old}]


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads((FOLDER / f"{request.param}.json").read_text())


def test_every_release_has_its_interface_on_file():
    changelog = (Path(__file__).parent.parent / "CHANGELOG.md").read_text()
    assert {*re.findall(r"^#+ (\d+\.\d+\.\d+)", changelog, re.M), lmiobs.__version__} <= {*RELEASES}


def test_functions_and_classes_take_what_they_took(released):
    for name, old in released["names"].items():
        assert name in today()["names"] and not breaks(old or [], today()["names"][name] or []), name


def test_results_have_what_they_had(released):
    for kind, members in released["objects"].items():
        for name, old in members.items():
            if name not in NEVER_PUBLIC:
                assert name in today()["objects"][kind], (kind, name)
                assert not breaks(old or [], today()["objects"][kind][name] or []), (kind, name)


def test_status_flags_keep_their_values(released):
    for name, flags in released["flags"].items():
        assert flags.items() <= today()["flags"][name].items()


def test_commands_keep_their_options(released):
    for name, old in released["commands"].items():
        new = today()["commands"][name]
        assert old["options"].items() <= new["options"].items(), name
        assert new["required"] <= old["required"] and new["arguments"] >= old["arguments"], name


@pytest.mark.parametrize(
    "new",
    [
        [["y", "POSITIONAL_OR_KEYWORD", None]],
        [["u", "POSITIONAL_OR_KEYWORD", "None"], ["y", "POSITIONAL_OR_KEYWORD", None]],
        [["y", "POSITIONAL_OR_KEYWORD", None], ["u", "KEYWORD_ONLY", "None"]],
        [["y", "POSITIONAL_OR_KEYWORD", None], ["u", "POSITIONAL_OR_KEYWORD", "0"]],
        [["y", "POSITIONAL_OR_KEYWORD", None], ["u", "POSITIONAL_OR_KEYWORD", "None"], ["p", "KEYWORD_ONLY", None]],
    ],
)
def test_each_kind_of_break_is_noticed(new):
    assert breaks([["y", "POSITIONAL_OR_KEYWORD", None], ["u", "POSITIONAL_OR_KEYWORD", "None"]], new)
