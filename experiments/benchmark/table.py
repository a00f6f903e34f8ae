"""A table of controllers as plain text, and its forms in Markdown and LaTeX, where all text stays text."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from feedergym.experiments.benchmark.privilege import Privilege

_VERDICTS = {"": "", "better": "✓ ", "worse": "✗ "}
_LATEX = str.maketrans(
    {letter: "\\" + letter for letter in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "|": r"\textbar{}",
        "<": r"\textless{}", ">": r"\textgreater{}", '"': r"\texttt{\char34}", "`": r"\textasciigrave{}",
        "†": r"\dag{}", "‡": r"\ddag{}", "–": r"\textendash{}", "✓": r"$\checkmark$", "✗": r"$\times$",
    }
)  # fmt: skip


class Cell(NamedTuple):
    """A figure, a detail such as its interval, and for a significant difference which way it goes."""

    figure: str
    detail: str = ""
    verdict: Literal["", "better", "worse"] = ""

    @property
    def text(self) -> str:
        return _VERDICTS[self.verdict] + self.figure


class Row(NamedTuple):
    name: str
    cells: Sequence[Cell]
    privilege: Privilege | None = None
    emphasised: bool = False

    @property
    def mark(self) -> str:
        return self.privilege.mark if self.privilege else ""

    @property
    def label(self) -> str:
        return f"{self.name} {self.mark}" if self.mark else self.name


class Table(NamedTuple):
    """The `caption` says what the figures are, and the `caveat` what limits them."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Row]
    caption: str = ""
    caveat: str = ""

    @property
    def footnotes(self) -> list[str]:
        return footnotes([self])


def footnotes(tables: Iterable[Table]) -> list[str]:
    """What the marks beside the names in these tables mean."""
    named: dict[Privilege, dict[str, None]] = {}
    for row in (row for table in tables for row in table.rows):
        if row.privilege:
            named.setdefault(row.privilege, {})[row.name] = None
    return [f"{p.mark} {p.kind} ({', '.join(sorted(named[p]))}): {p.what}." for p in sorted(named)]


def markdown(tables: Sequence[Table], with_footnotes: bool = True) -> str:
    """The tables under headings of the third level. A caption is left out where it would be repeated."""
    blocks, captions = [], {""}
    for table in tables:
        rows = [list(map(_literal, table.headings)), ["---", *["---:"] * (len(table.headings) - 1)]]
        for row in table.rows:
            rows.append([_literal(row.label), *(f"{cell.text} {cell.detail}".strip() for cell in row.cells)])
        blocks += [f"### {_literal(table.title)}", _literal(table.caption) * (table.caption not in captions)]
        blocks += ["\n".join(f"| {' | '.join(row)} |" for row in rows), _literal(table.caveat)]
        captions.add(table.caption)
    blocks += map(_literal, footnotes(tables) if with_footnotes else ())
    return "\n\n".join(filter(None, blocks)) + "\n"


def latex(tables: Sequence[Table]) -> str:
    """Each table as a float that can be pasted on its own, and that shrinks to fit the line."""
    lines = [r"% Needs \usepackage{amssymb,booktabs,graphicx}"]
    for table in tables:
        caption = " ".join([f"{table.title}.", table.caption, table.caveat, *table.footnotes])
        headings = [_stacked(*re.split(r" (?=\()", heading, maxsplit=1)) for heading in table.headings]
        lines += [
            "",
            r"\begin{table}[htbp]",
            r"\centering\footnotesize",
            rf"\caption{{{_escaped(caption)}}}\smallskip",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{l{'r' * (len(headings) - 1)}}}",
            r"\toprule",
            " & ".join(headings) + r" \\",
            r"\midrule",
            *(_latex_row(row) for row in table.rows),
            r"\bottomrule",
            r"\end{tabular}}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def _latex_row(row: Row) -> str:
    cells = (_stacked(_signed(cell.text), _signed(cell.detail)) for cell in row.cells)
    return " & ".join([_stacked(row.label), *cells]) + r" \\"


def _stacked(text: str, below: str = "") -> str:
    r"""A cell of one or two lines. Braces keep a leading ``[`` or ``*`` from becoming part of a ``\\``."""
    if not below:
        return f"{{{_escaped(text)}}}"
    lines = rf"{{{_escaped(text)}}}\\{{\scriptsize {_escaped(below)}}}"
    return r"\begin{tabular}[t]{@{}r@{}}" + lines + r"\end{tabular}"


def _signed(number: str) -> str:
    return number.replace("-", "−")


def _escaped(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return re.sub("-(?=-)", "-{}", " ".join(printable.split()).translate(_LATEX)).replace("−", "$-$")


def _literal(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"[\\`*_\[\]<>|&$~#!]", lambda match: f"&#{ord(match[0])};", " ".join(text.split()))
