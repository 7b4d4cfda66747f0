"""Tables as Markdown and LaTeX. Whatever a label holds, it stays text."""

import re
from collections.abc import Callable, Sequence

from tune.comparison.tables import Cell, Table

# An underscore within a word has no meaning in Markdown, nor has a bracket that opens no link.
MARKDOWN_SPECIALS = re.compile(r"[\\`*|<>&~$]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[]")
LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", "–": "--"}
    | {"±": r"$\pm$", "−": "$-$", "÷": r"$\div$", "×": r"$\times$", "→": r"$\rightarrow$"}
    | {"α": r"$\alpha$", "λ": r"$\lambda$", "τ": r"$\tau$", "γ": r"$\gamma$"}
)


def markdown(introduction: str, tables: Sequence[Table]) -> str:
    """Columns are padded, so that the text also reads well in a terminal."""
    blocks = [_markdown_text(introduction)]
    for table in tables:
        rows = _texts(table, _markdown_text, "**{}**".format)
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        is_text = [column < table.text_columns for column in range(len(widths))]
        rule = ["-" * (w - 1) + ("-" if t else ":") for w, t in zip(widths, is_text, strict=True)]
        lines = []
        for row in (rows[0], rule, *rows[1:]):
            cells = zip(row, widths, is_text, strict=True)
            padded = (
                cell.ljust(width) if text else cell.rjust(width) for cell, width, text in cells
            )
            lines.append(f"| {' | '.join(padded)} |")
        blocks += [f"### {_markdown_text(table.title)}", "\n".join(lines)]
        blocks += [_markdown_text(table.note)] if table.note else []
    return "\n\n".join(blocks) + "\n"


def latex(introduction: str, tables: Sequence[Table]) -> str:
    """One float per table, shrunk to the line's width if need be."""
    blocks = [r"% Needs \usepackage{booktabs,adjustbox}"]
    for table in tables:
        header, *rows = (
            " & ".join(row) + r" \\" for row in _texts(table, _latex_text, r"\textbf{{{}}}".format)
        )
        columns = ("l" * table.text_columns).ljust(len(table.headers), "r")
        caption = _latex_text(f"{table.title}. {introduction} {table.note}")
        lines = [
            r"\begin{table}[!ht]",
            r"\centering",
            rf"\caption{{{caption}}}",
            r"\begin{adjustbox}{max width=\linewidth}",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}",
            r"\end{adjustbox}",
            r"\end{table}",
        ]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks) + "\n"


def _texts(
    table: Table, escape: Callable[[str], str], bold: Callable[[str], str]
) -> list[list[str]]:
    return [
        [bold(escape(cell.text)) if cell.best else escape(cell.text) for cell in row]
        for row in (map(Cell, table.headers), *table.rows)
    ]


def _markdown_text(text: str) -> str:
    return MARKDOWN_SPECIALS.sub(r"\\\g<0>", " ".join(text.split()))


def _latex_text(text: str) -> str:
    return " ".join(text.split()).translate(LATEX)
