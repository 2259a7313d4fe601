"""Tables for a terminal, Markdown and LaTeX. Users' labels stay text in each."""

import re

import rich.box
import rich.table
from pylatexenc import latexencode
from rich.console import Console
from rich.text import Text

from jaxfly.studies._tables import Table

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def print_table(table: Table) -> None:
    grid = rich.table.Table(
        box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1)
    )
    for index, name in enumerate(table.header):
        grid.add_column(Text(name), justify="right" if index else "left")
    for row in table.rows:
        grid.add_row(*(Text(_one_line(entry)) for entry in row))
    console = Console()
    # A narrow terminal may wrap the lines, but no digit is to be cut.
    needed = console.measure(grid, options=console.options.update_width(10_000)).maximum
    console.width = max(console.width, needed)
    console.print(Text(_one_line(table.title), style="bold"), grid, "", sep="\n")


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", _one_line(text))


def markdown(table: Table) -> str:
    lines = [[markdown_text(entry) for entry in row] for row in (table.header, *table.rows)]
    lines.insert(1, [":--"] + ["--:"] * (len(table.header) - 1))
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return f"## {markdown_text(table.title)}\n\n{body}\n"


def latex(table: Table) -> str:
    """In ASCII, for any engine. A character that LaTeX has no name for is written as its code."""
    ours = latexencode.UnicodeToLatexConversionRule(
        latexencode.RULE_DICT, str.maketrans(_LATEX), "none"
    )
    encoder = latexencode.UnicodeToLatexEncoder(
        conversion_rules=[ours, "defaults"],
        unknown_char_policy="unihex",
        unknown_char_warning=False,
    )

    def text(entry: str) -> str:
        return encoder.unicode_to_latex(_one_line(entry))

    def line(row: list[str]) -> str:
        return " & ".join(map(text, row)) + r" \\"

    return "\n".join([
        r"\begin{table}[htbp]",
        r"\centering\small",
        rf"\caption{{{text(table.title)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"\toprule",
        line(table.header),
        r"\midrule",
        *map(line, table.rows),
        r"\bottomrule",
        r"\end{tabular}",
        "\\end{table}\n",
    ])  # fmt: skip
