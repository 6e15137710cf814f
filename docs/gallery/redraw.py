"""Run the scripts in examples/, save their figures here, and write docs/gallery.md from their text.

Usage: python docs/gallery/redraw.py [NAME ...]

A script opens with a Markdown cell whose heading is its question, shows one figure, and closes with
a Markdown cell headed "Answer".
"""

import io
import re
import runpy
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

HERE = Path(__file__).parent
# Any other script follows these.
ORDER = "harm bound probes own_attacker detectors unnoticed links falsified_log"
SCRIPTS = sorted(
    HERE.parents[1].glob("examples/*.py"),
    key=lambda script: ([*ORDER.split(), script.stem].index(script.stem), script.stem),
)
PREFACE = """\
# Gallery

Each of these short scripts answers one question. Run one with `python examples/harm.py`: it prints
its numbers and shows its figure, in seconds once the first use has compiled its parts. The scripts
are also notebooks. With [Jupytext](https://jupytext.readthedocs.io) installed, Jupyter opens them
as such, and `jupytext --to notebook examples/harm.py` converts one.

`python docs/gallery/redraw.py` runs them all, draws these figures again, and writes this page from
their text."""


def run(script):
    """The script's variables, and the one figure that it showed."""
    plt.switch_backend("agg")
    plt.close("all")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is non-interactive")
        names = runpy.run_path(str(script), run_name="__main__")
    (number,) = plt.get_fignums()
    return names, plt.figure(number)


def save(figure, path):
    """With 128 colours, which takes a third of the room."""
    figure.savefig(png := io.BytesIO(), format="png", dpi=150)
    image = Image.open(png).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def entry(script):
    cells = re.findall(r"^# %% \[markdown\]\n((?:#.*\n)+)", script.read_text("utf-8"), re.M)
    first, last = (re.sub(r"^# ?", "", cell, flags=re.M).strip() for cell in (cells[0], cells[-1]))
    question, setting = first.removeprefix("# ").split("\n\n", 1)
    heading, answer = last.split("\n\n", 1)
    assert heading == "## Answer", f"{script.name} must close with a cell headed ## Answer"
    picture = f"![The figure that answers: {question}](gallery/{script.stem}.png)"
    link = f"Script: [{script.name}](../examples/{script.name})"
    return "\n\n".join([f"## {question}", setting, picture, answer, link])


def page():
    return "\n\n".join([PREFACE, *map(entry, SCRIPTS)]) + "\n"


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {script.stem for script in SCRIPTS}:
        sys.exit(f"examples/ has no script named {', '.join(sorted(unknown))}.")
    for script in SCRIPTS:
        if script.stem in sys.argv[1:] or not sys.argv[1:]:
            print(script.name)
            save(run(script)[1], HERE / f"{script.stem}.png")
    HERE.with_suffix(".md").write_text(page(), encoding="utf-8", newline="\n")
