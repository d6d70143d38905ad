"""The manual's examples run and print what it says, its links lead somewhere, and the demo does the main jobs."""

import re
import subprocess
import sys

import pytest

from scripts.pages import PAGES, ROOT, follow, has_steps

NUMBER = r"\d[\d,]*\.?\d*(?:e[-+]\d+)?"


def numbers(texts):
    return [float(text.replace(",", "")) for text in texts]


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.name)


@each(filter(has_steps, PAGES))
@pytest.mark.filterwarnings("error::lmiobs.LmiobsWarning")
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    for shown, printed in follow(page, tmp_path):
        for line in shown.splitlines():
            pattern = r"\s+".join(f"({NUMBER})".join(map(re.escape, re.split(NUMBER, word))) for word in line.split())
            wanted = pytest.approx(numbers(re.findall(NUMBER, line)), rel=0.02)
            found = [numbers(match.groups()) for match in re.finditer(pattern, printed)]
            assert wanted in found, f"{line!r} is not in {printed!r}"


@each([*PAGES, ROOT / "CHANGELOG.md"])
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_gallery_has_every_design_file():
    shown = re.findall(r"^## (.*)", (ROOT / "docs/gallery.md").read_text(encoding="utf-8"), re.M)
    assert shown == sorted(path.name for path in (ROOT / "designs").glob("*.toml"))


def test_the_demo_estimates_the_core_and_the_sideslip_and_writes_its_files(tmp_path):
    printed = subprocess.check_output([sys.executable, ROOT / "scripts/demo.py", tmp_path], encoding="utf-8")
    kalman, mhe = map(float, re.findall(r"(\d\.\d+) mol/L", printed))
    assert mhe < 0.02 * kalman
    surface, observer, mhe = map(float, re.findall(r"(\d+\.\d+) °C", printed))
    assert max(observer, mhe) < 0.1 * surface
    blind, observer, kalman = map(float, re.findall(r"(\d+\.\d\d) degrees", printed))
    assert max(observer, kalman) < 0.25 * blind and printed.count("verified: True") == 2
    written = {path.name for path in tmp_path.iterdir()}
    assert {"observer.mat", "observer.json", "observer.c", "mhe.c", "car.c", "estimates.png", "lap.png"} <= written
