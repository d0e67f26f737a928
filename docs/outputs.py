"""Runs the code of the manual's pages, and checks or rewrites the outputs that they show.

A ``python`` block that prints is followed by a ``text`` block, and then by any figure that it
draws. The line ``<!-- varies -->`` before a ``text`` block says that its numbers come from a
sampler, whose draws differ from one processor to another. Usage::

    python docs/outputs.py docs/glm.md          # check
    python docs/outputs.py docs/glm.md --write  # store the outputs and the figures
    python docs/outputs.py --words              # count each page's words
"""

import argparse
import contextlib
import difflib
import io
import re
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]

EXAMPLE = re.compile(
    r"^(?P<block>```python\n(?P<code>.*?)^```\n)"
    r"(?:\n*(?P<varies><!-- varies -->\n+)?```text\n(?P<shown>.*?)^```\n)?"
    r"(?=\n*!\[[^\]]*\]\((?P<figure>[^)]+\.png)\)|)",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"(?<![A-Za-z_])<?-?(\d[\d,]*\d|\d)(\.\d+)?(e[-+]?\d+)?")


@dataclass(frozen=True)
class Example:
    """One block of code on a page, with what it printed when it was run."""

    match: re.Match[str]
    printed: str

    @property
    def shown(self) -> str:
        return self.match["shown"] or ""

    @property
    def is_true(self) -> bool:
        return agree(self.shown, self.printed, bool(self.match["varies"]))

    def rewritten(self) -> str:
        """The block and its output. An output that is true already is left as it stands."""
        if self.is_true and self.shown:
            return self.match[0]
        output = f"\n{self.match['varies'] or ''}```text\n{self.printed}```\n"
        return self.match["block"] + (output if self.printed else "")


def _value(number: re.Match[str]) -> tuple[float, float]:
    """A printed number, and one unit in its last place. A whole number is exact."""
    _, decimals, exponent = number.groups()
    value = float(number[0].replace(",", "").lstrip("<"))
    if not decimals and not exponent:
        return value, 0.0
    return value, 10.0 ** (int((exponent or "e0")[1:]) - len((decimals or ".")[1:]))


def _words(text: str) -> list[str]:
    return re.sub(r"([-=])\1+", r"\1", NUMBER.sub(" # ", text)).split()


def agree(shown: str, printed: str, varies: bool = False) -> bool:
    """Whether two outputs have the same words, and the same numbers but for rounding.

    Where the numbers vary, each may be off by Monte Carlo error: by a tenth of the largest
    number with decimals on its line, or by half of a count such as an effective sample size.
    """
    if _words(shown) != _words(printed):
        return False
    new = (_value(number) for number in NUMBER.finditer(printed))
    for line in shown.splitlines():
        old = [_value(number) for number in NUMBER.finditer(line)]
        largest = max((abs(value) for value, unit in old if unit), default=0.0)
        for value, unit in old:
            allowed = 1.5 * unit + 1e-9
            if varies:
                allowed += max(0.1 * largest, 0.05) if unit else 0.5 * abs(value)
            if abs(value - next(new)[0]) > allowed:
                return False
    return True


def run(page: Path, figures: bool = False) -> Iterator[Example]:
    """Run a page's blocks in order, in one namespace and in an empty folder."""
    names = {"__name__": "example"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for match in EXAMPLE.finditer(page.read_text("utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(match["code"], page.name, "exec"), names)
            if figures and match["figure"] and plt.get_fignums():
                plt.savefig(page.parent / match["figure"], dpi=90, bbox_inches="tight")
            plt.close("all")
            lines = output.getvalue().strip("\n").splitlines()
            yield Example(match, "".join(f"{line.rstrip()}\n" for line in lines))


def differences(page: Path) -> str:
    """How a page's outputs differ from what its code prints. It is empty if they are true."""
    return "".join(
        line
        for example in run(page)
        if not example.is_true
        for line in difflib.unified_diff(
            example.shown.splitlines(True), example.printed.splitlines(True), page.name, "printed"
        )
    )


def write(page: Path) -> None:
    text = page.read_text("utf-8")
    for example in reversed(list(run(page, figures=True))):
        start, end = example.match.span()
        text = text[:start] + example.rewritten() + text[end:]
    page.write_text(text, "utf-8")


def word_counts(page: Path) -> tuple[int, int]:
    """The words of a page's prose and code, and those of its outputs."""
    text = page.read_text("utf-8")
    outputs = sum(len((match["shown"] or "").split()) for match in EXAMPLE.finditer(text))
    return len(text.split()) - outputs, outputs


def main() -> int:
    parser = argparse.ArgumentParser(description="Check or rewrite the manual's outputs.")
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="all by default")
    parser.add_argument("--write", action="store_true", help="store the outputs and the figures")
    parser.add_argument("--words", action="store_true", help="count words, and run nothing")
    options = parser.parse_args()
    plt.switch_backend("Agg")
    untrue = False
    for page in (path.resolve() for path in options.pages):
        if options.words:
            print("{:6} words and {:5} of output in {}".format(*word_counts(page), page.name))
        elif options.write:
            write(page)
        elif report := differences(page):
            print(report)
            untrue = True
    return int(untrue)


if __name__ == "__main__":
    sys.exit(main())
