"""A `Page` as plain text, HTML, Markdown or LaTeX. Whatever is not a number is escaped."""

import re
import textwrap
from collections.abc import Callable
from html import escape

from bayeslong.results.writing.numbers import MISSING
from bayeslong.results.writing.page import Block, Page

#: The columns at which text is wrapped.
WIDTH = 88

_MARKDOWN_MARKUP = re.compile(
    r"""
    [\\`*|~$^{}@\#]                  # markup wherever it stands, in some dialect
    | (?<![^\W_])_ | _(?![^\W_])     # an underscore, unless it is inside a word
    | \](?=[(\[]) | \[(?=\[)         # brackets that would make a link
    | -(?=-)                         # a dash
    """,
    re.VERBOSE,
)
#: At the start of a note, this would open a list, a comment of MyST or the definition of a link.
_MARKDOWN_OPENING = re.compile(r"^(\d*)([-+.)](?= )|[%:\[])")

_LATEX_TEXT = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
    }
)


def _padded_rows(
    block: Block, label: Callable[[str], str], number: Callable[[str], str], least: int = 0
) -> list[list[str]]:
    """The header and rows of a table in one format, with each column's cells of one width."""
    columns = []
    for column in block.columns:
        cells = [label(column.name), *map(number if column.holds_numbers else label, column.cells)]
        width = max(least, *map(len, cells))
        columns.append([x.rjust(width) if column.holds_numbers else x.ljust(width) for x in cells])
    return [list(row) for row in zip(*columns, strict=True)]


def _joined(paragraphs: list[str], gap: str = "\n\n") -> str:
    return gap.join(filter(None, paragraphs))


def _wrapped(sentences: str, bullet: str = "") -> str:
    hanging = " " * len(bullet)
    return textwrap.fill(
        sentences, WIDTH, initial_indent=bullet, subsequent_indent=hanging, break_on_hyphens=False
    )


def text(page: Page) -> str:
    """For a terminal."""
    width = max(map(len, page.facts), default=0)
    head = [page.title, "=" * min(len(page.title), WIDTH), _wrapped(page.failure or "")]
    head += [f"{key:<{width}}  {value}" for key, value in page.facts.items()]
    paragraphs = [_joined(head, "\n")]
    for block in page.blocks:
        rows = ["  ".join(row).rstrip() for row in _padded_rows(block, str, str)]
        paragraphs.append(_joined([block.heading, *rows], "\n"))
    return _joined([*paragraphs, "\n".join(_wrapped(note, "* ") for note in page.notes)])


def _html_cell(tag: str, content: str, holds_numbers: bool = False) -> str:
    style = "text-align:right;white-space:pre" if holds_numbers else "text-align:left"
    return f'<{tag} style="{style}">{escape(content)}</{tag}>'


def _html_table(block: Block) -> str:
    header = "".join(_html_cell("th", x.name, x.holds_numbers) for x in block.columns)
    columns = [[_html_cell("th", cell) for cell in x.cells] for x in block.stub]
    columns += [[_html_cell("td", cell, x.holds_numbers) for cell in x.cells] for x in block.body]
    rows = "".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    heading = block.heading and f"<p><strong>{escape(block.heading)}</strong></p>"
    return (
        f'{heading}<table class="dataframe" style="font-variant-numeric:tabular-nums">'
        f"<thead><tr>{header}</tr></thead><tbody>{rows}</tbody></table>"
    )


def html(page: Page) -> str:
    """For a notebook."""
    parts = [f"<h4>{escape(page.title)}</h4>"]
    if page.failure:
        parts.append(f'<p style="color:#d00"><strong>{escape(page.failure)}</strong></p>')
    if page.facts:
        rows = (_html_cell("th", key) + _html_cell("td", x) for key, x in page.facts.items())
        parts.append(f'<table class="dataframe">{"".join(f"<tr>{x}</tr>" for x in rows)}</table>')
    parts += map(_html_table, page.blocks)
    if page.notes:
        parts.append(f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in page.notes)}</ul>")
    # The classes stop MathJax from reading a pair of dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _markdown_text(words: str) -> str:
    return escape(_MARKDOWN_MARKUP.sub(r"\\\g<0>", " ".join(words.splitlines())), quote=False)


def _markdown_table(block: Block) -> str:
    header, *rows = _padded_rows(block, _markdown_text, str, least=3)
    dashes = ["-" * (len(cell) - 1) for cell in header]
    sides = zip(dashes, block.columns, strict=True)
    rule = [f"{line}:" if column.holds_numbers else f":{line}" for line, column in sides]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def markdown(page: Page) -> str:
    """With the pipe tables of GitHub, Jupyter, pandoc and MyST."""

    def bold(words: str | None) -> str:
        return f"**{_markdown_text(words.strip())}**" if words else ""

    paragraphs = [bold(page.title), bold(page.failure)]
    for block in page.blocks:
        paragraphs += [bold(block.heading), _markdown_table(block)]
    lines = [f"{key}: {value}" for key, value in page.facts.items()] + page.notes
    items = [_MARKDOWN_OPENING.sub(r"\1\\\2", _markdown_text(line.strip())) for line in lines]
    return _joined([*paragraphs, "\n".join(f"- {item}" for item in items)]) + "\n"


def _latex_text(words: str) -> str:
    words = re.sub(r"([-,])(?=\1)", r"\1{}", " ".join(words.split()).translate(_LATEX_TEXT))
    # At the start of a row, a bracket or a star would be an argument of the command before it.
    return f"{{}}{words}" if words.startswith(("[", "*")) else words


def _latex_number(cell: str) -> str:
    """Minus signs, bounds and exponents are mathematics. A last space stands for a bracket."""
    if cell.strip() == MISSING:
        return "--"
    cell = re.sub(r"[-<][\d.]+(e[-+]\d+)?|[\d.]+e[-+]\d+|-?inf", r"$\g<0>$", cell)
    cell = re.sub(r"e([-+]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", cell)
    return re.sub(r" $", r"\\phantom{)}", cell.replace("inf", r"\infty").replace("%", r"\%"))


def _latex_table(block: Block) -> str:
    header, *rows = (
        rf"{' & '.join(x)} \\" for x in _padded_rows(block, _latex_text, _latex_number)
    )
    sides = "".join("r" if column.holds_numbers else "l" for column in block.columns)
    if block.foot:
        rows.insert(-block.foot, r"\midrule")
    lines = [r"\toprule", header, r"\midrule", *rows, r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{sides}}}", *lines, r"\end{tabular}"])


def latex(page: Page, caption: str | None, label: str | None) -> str:
    """With the rules of the package booktabs. A `caption` or a `label` makes it a float."""

    def bold(words: str | None) -> str:
        return rf"\noindent\textbf{{{_latex_text(words)}}}\par\nopagebreak" if words else ""

    is_float = caption is not None or label is not None
    paragraphs = [bold(None if is_float else page.title), bold(page.failure)]
    for block in page.blocks:
        paragraphs += [bold(block.heading), _latex_table(block)]
    lines = [f"{key}: {value}." for key, value in page.facts.items()] + page.notes
    if lines:
        small = "\n".join([r"{\footnotesize\raggedright", *map(_latex_text, lines)])
        paragraphs.append(small + r"\par}")
    body = _joined(paragraphs, "\n\n\\smallskip\\noindent\n")
    if not is_float:
        return body + "\n"
    words = _latex_text(page.title if caption is None else str(caption))
    opening = [r"\begin{table}", r"\centering", rf"\caption{{{words}}}"]
    opening += [] if label is None else [rf"\label{{{label}}}"]
    return "\n".join([*opening, body, r"\end{table}", ""])
