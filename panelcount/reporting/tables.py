"""A summary's facts, tables and notes as text, HTML and LaTeX, with every name shown as typed."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from panelcount.serialization import Saved

WIDTH = 80
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
    }
)


@dataclass(frozen=True)
class Block(Saved, tag="table"):
    """A table whose first column holds names and whose others hold formatted numbers."""

    header: list[str]
    rows: list[list[str]]


class Summary(Saved, StatsmodelsSummary, tag="summary"):
    """A statsmodels summary that fits 80 columns and escapes what it shows.

    Print it, let a notebook display it, or call `as_text`, `as_html`, `as_latex` or `as_csv`.
    """

    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        blocks: Sequence[Block],
        notes: Sequence[str],
    ) -> None:
        self._title, self._facts, self._notes = title, list(facts), list(notes)
        self._blocks = [block for block in blocks if block.rows]
        self.extra_txt = "\n".join(notes) or None

    @cached_property
    def tables(self) -> list[SimpleTable]:
        """The facts and each table, as statsmodels holds them."""
        facts = SimpleTable([list(fact) for fact in self._facts], title=self._title)
        return [facts, *(SimpleTable(block.rows, block.header) for block in self._blocks)]

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Give the summary as plain text, at most 80 characters wide."""
        lines = [self._title.center(WIDTH).rstrip(), "=" * WIDTH]
        indent = max(len(label) for label, _ in self._facts) + 3
        for label, value in self._facts:
            lines += _wrap(value, f"{label}:".ljust(indent))
        for block in self._blocks:
            lines += ["-" * WIDTH, *_text_rows(block)]
        lines.append("=" * WIDTH)
        for note in self._notes:
            lines += _wrap(note, "Note: ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """Give the summary as HTML tables."""

        def cell(tag: str, text: str, align: str) -> str:
            return f'<{tag} style="text-align: {align}">{html.escape(text, quote=False)}</{tag}>'

        def table(rows: Sequence[str], caption: str = "") -> str:
            body = "\n".join(f"<tr>{row}</tr>" for row in rows)
            return f'<table class="simpletable">{caption}\n{body}\n</table>'

        def line(tag: str, cells: Sequence[str], align: str = "right") -> str:
            return cell("th", cells[0], "left") + "".join(cell(tag, c, align) for c in cells[1:])

        caption = f"<caption>{html.escape(self._title)}</caption>"
        parts = [table([line("td", fact, "left") for fact in self._facts], caption)]
        for block in self._blocks:
            parts.append(table([line("th", block.header), *(line("td", r) for r in block.rows)]))
        parts += [f"<p>Note: {html.escape(note, quote=False)}</p>" for note in self._notes]
        # Notebooks' typesetters skip these classes, so dollar signs stay dollar signs.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    def as_latex(self) -> str:
        """Give the summary as LaTeX tables, which need no package."""

        def table(columns: str, *sections: Sequence[Sequence[str]]) -> str:
            lines = [f"\\begin{{tabular}}{{{columns}}}", "\\hline"]
            for rows in sections:
                lines += [" & ".join(c.translate(_LATEX) for c in row) + " \\\\" for row in rows]
                lines.append("\\hline")
            return "\n".join([*lines, "\\end{tabular}"])

        parts = [f"\\textbf{{{self._title.translate(_LATEX)}}}"]
        parts.append(table("lp{0.7\\linewidth}", self._facts))
        for block in self._blocks:
            parts.append(table("l" + "r" * (len(block.header) - 1), [block.header], block.rows))
        notes = [f"Note: {note.translate(_LATEX)}" for note in self._notes]
        centred = "\\begin{center}\n" + "\n\n\\medskip\n".join(parts) + "\n\\end{center}"
        return "\n\n".join([centred, *notes])


def _wrap(text: str, label: str) -> list[str]:
    indents = label, " " * len(label)
    return textwrap.TextWrapper(WIDTH, *indents, break_on_hyphens=False).wrap(text)


def _text_rows(block: Block) -> list[str]:
    """Lay out a block; a name too long for its column gets lines of its own."""
    rows = [block.header, *block.rows]
    widths = [max(9, *(len(cell) + 2 for cell in cells)) for cells in zip(*rows, strict=True)][1:]
    room, lines = WIDTH - sum(widths), []
    for name, *cells in rows:
        numbers = "".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
        if len(name) > room:
            lines += [name[first : first + WIDTH] for first in range(0, len(name), WIDTH)]
            name = ""
        lines.append(name.ljust(room) + numbers)
    return lines


def number(value: float, decimals: int = 4) -> str:
    """Format a number in at most nine characters or so, without rounding it to nothing."""
    if value == 0 or value != value or 10.0 ** (1 - decimals) <= abs(value) < 1e3:
        return f"{value:.{decimals}f}"
    return f"{value:.1f}" if 1e3 <= abs(value) < 1e6 else f"{value:.2e}"


def probability(value: float) -> str:
    """Format a p-value."""
    return "<0.001" if value < 0.001 else f"{value:.3f}"
