"""Write the manual's printed output and figures: ``python -m tests.manual_output [page ...]``.

A page's ``python`` blocks run in order, as one script. After a block, and before the next one,

- a ``text`` block that follows it directly holds what it prints, with the package's warnings;
- each link to a PNG image holds one of the figures that it draws, in order.

A block that tests ``__name__`` starts other processes, so it is left to a test of its own.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from dataclasses import dataclass
from decimal import Decimal
from os import chdir
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

from lpsfrailty import ConvergenceWarning, DataWarning
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n*```text\n(?P<shown>.*?)^```\n)?", re.M | re.S
)
IMAGE = re.compile(r"!\[[^\]]*\]\(([^)]+\.png)\)")
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")
WIDTH = 100
DOTS_PER_INCH = 90


@dataclass(frozen=True)
class Example:
    """One block of code, with the output and the images that its page shows for it."""

    line: int
    code: str
    shown: str | None
    span: tuple[int, int]  # of the shown output in the page
    images: list[Path]


def examples(page):
    text = page.read_text("utf-8")
    found = list(EXAMPLE.finditer(text))
    ends = [match.start() for match in found[1:]] + [len(text)]
    return [
        Example(
            line=text.count("\n", 0, match.start("code")),
            code=match["code"],
            shown=match["shown"],
            span=match.span("shown"),
            images=[page.parent / name for name in IMAGE.findall(text[match.end() : end])],
        )
        for match, end in zip(found, ends, strict=False)
        if "__name__" not in match["code"]
    ]


def print_warning(message, category, *_):
    print(textwrap.fill(f"{category.__name__}: {message}", WIDTH, subsequent_indent="  "))


def run(page, example, names):
    """Run an example among the page's ``names``; return what it prints, and its figures."""
    plt.close("all")
    printed = io.StringIO()
    whole_tables = pd.option_context("display.width", WIDTH, "display.max_columns", None)
    with contextlib.redirect_stdout(printed), whole_tables, warnings.catch_warnings():
        if example.shown is not None:
            warnings.showwarning = print_warning
            for category in (DataWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
        exec(compile("\n" * example.line + example.code, str(page), "exec"), names)
    text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
    return text, [plt.figure(number) for number in plt.get_fignums()]


def without_layout(text):
    """Remove what differs between versions of NumPy and pandas: padding and names of types."""
    text = re.sub(r"np\.(?:float|int)64\((.*?)\)", r"\1", text)
    text = re.sub(r"dtype: (?:object|str)\b", "dtype: text", text)
    return re.sub(r"\s+", " ", DECIMAL.sub(r" \1 ", text)).strip()


def same_number(first, second):
    """Allow one unit in the last digit, by which another processor may round differently."""
    first, second = Decimal(first), Decimal(second)
    last_digit = min(first.as_tuple().exponent, second.as_tuple().exponent)
    return abs(first - second) <= Decimal(1).scaleb(last_digit)


def same_output(shown, printed):
    """Words and whole numbers must be equal, and decimals equal but for their rounding."""
    first, second = (DECIMAL.split(without_layout(text)) for text in (shown, printed))
    return first[::2] == second[::2] and all(map(same_number, first[1::2], second[1::2]))


def save(figure, path):
    """Write a PNG of 128 colours, which is a third of the size of matplotlib's own."""
    full = io.BytesIO()
    figure.savefig(full, dpi=DOTS_PER_INCH, bbox_inches="tight", format="png")
    path.parent.mkdir(exist_ok=True)
    image = Image.open(full).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def write(page):
    names, outputs = {}, []
    for example in examples(page):
        printed, figures = run(page, example, names)
        if example.shown is not None:
            outputs.append((example.span, printed))
        if example.images:
            for figure, path in zip(figures, example.images, strict=True):
                save(figure, path)
    text = page.read_text("utf-8")
    for (start, end), printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    chosen = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    with tempfile.TemporaryDirectory() as scratch:
        chdir(scratch)  # for the files that examples write
        for page in chosen:
            write(page)
        chdir(ROOT)
