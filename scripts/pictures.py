"""Makes the manual's pictures and its gallery again. Give names such as gallery or tutorial-car to make only those."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from pages import PAGES, ROOT, follow, has_steps
from PIL import Image

PICTURES = ROOT / "docs/pictures"
_WIDTH, _COLOURS = 800, 48
_HEADING = """# Gallery

Each design file in `designs/`, run on its own simulation. Start from the one that is nearest to your plant:

```
lmiobs example NAME > NAME.toml
lmiobs simulate NAME.toml --steps 300 -o log.csv
lmiobs run NAME.toml log.csv -o estimates.csv --plot NAME.png
```

`scripts/pictures.py` writes this page, from the comment at the top of each file.
"""
# By a name's first word
_STEPS = {"attitude": 20_000, "car": 3000, "state": 900, "battery": 300, "flexible": 300, "mechanism": 300}


def keep(source, name):
    """Store a picture in few colours, which makes it a third of the size."""
    picture = Image.open(source).convert("RGB")
    picture.thumbnail((_WIDTH, 10 * _WIDTH))
    picture = picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    picture.putpalette([255 if level > 250 else level for level in picture.getpalette()])  # white stays white
    picture.save(PICTURES / name, optimize=True)


def gallery(folder):
    text = _HEADING
    for design in sorted((ROOT / "designs").glob("*.toml")):
        name, source, steps = (
            design.stem,
            design.read_text(encoding="utf-8"),
            _STEPS.get(design.stem.split("_")[0], 100),
        )
        for words in (f"simulate --steps {steps} -o log.csv", "run log.csv -o estimates.csv --plot plot.png --force"):
            verb, *options = words.split()
            subprocess.run([sys.executable, "-m", "lmiobs", verb, design, *options], cwd=folder, check=True)
        keep(folder / "plot.png", f"gallery_{name}.png")
        comment = re.sub(r"(?m)^# ?", "", re.match(r"(#.*\n)+", source)[0])
        comment = re.sub(r"\w+\.toml|\w\[[^\]]*\](\[\w\])?|\[E; C\]|\w+_\w+", r"`\g<0>`", comment)
        text += f"\n## {name}.toml\n\n{comment}\n![The estimates of {name}](pictures/gallery_{name}.png)\n"
    (ROOT / "docs/gallery.md").write_text(text, encoding="utf-8")


def demo(folder):
    subprocess.run([sys.executable, ROOT / "scripts/demo.py", folder], check=True)
    keep(folder / "estimates.png", "battery.png")


def page_pictures(page):
    """A job that keeps those of the page's pictures which its own examples save."""

    def job(folder):
        follow(page, folder)
        for name in re.findall(r"\]\((?:docs/)?pictures/(.+?)\)", page.read_text(encoding="utf-8")):
            if (folder / name).exists():
                keep(folder / name, name)

    return job


if __name__ == "__main__":
    shown = [page for page in PAGES if has_steps(page) and "pictures/" in page.read_text(encoding="utf-8")]
    jobs = {"gallery": gallery, "demo": demo} | {page.stem: page_pictures(page) for page in shown}
    for wanted in sys.argv[1:] or jobs:
        with tempfile.TemporaryDirectory() as scratch:
            jobs[wanted](Path(scratch))
