"""The blocks of a report, and the page that holds them. Every string given is shown as text."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Protocol

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from cpjdot.files.storage import write_text


class Block(Protocol):
    def __html__(self) -> str: ...


@dataclass(frozen=True)
class Section:
    """A section with an empty title has no heading; that suits the answer at the top."""

    title: str
    blocks: Sequence[Block]


def paragraph(text: str) -> Markup:
    return Markup("<p>{}</p>").format(text)


def code(text: str) -> Markup:
    return Markup("<pre>{}</pre>").format(text)


def notices(texts: Iterable[str]) -> Markup:
    return Markup().join(Markup('<p class="notice">{}</p>').format(text) for text in texts)


def cards(facts: Iterable[tuple[str, str, str]]) -> Markup:
    """A row of large figures, each given as (name, value, remark)."""
    return _macros().cards(facts)


def table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 1
) -> Markup:
    """The first `text_columns` are aligned left and the others right. None shows as a dash."""
    cells = [[_cell(value) for value in row] for row in rows]
    return _macros().table(headers, cells, text_columns)


def side_by_side(*blocks: Block) -> Markup:
    """Two blocks to a row, or one on a narrow screen."""
    return Markup('<div class="grid">{}</div>').format(Markup().join(blocks))


def folded(title: str, *blocks: Block) -> Markup:
    """Blocks that stay hidden until the reader asks for them."""
    content = Markup().join(blocks)
    return Markup("<details><summary>{}</summary>{}</details>").format(title, content)


def private(*blocks: Block, style: str = "samples") -> Markup:
    """Mark blocks that show samples, for `without_private`. They must hold no `div`."""
    return Markup('<div class="{}">{}</div>').format(style, Markup().join(blocks))


def without_private(html: str) -> str:
    """Take the images and the samples' names out of a page, also out of one that 0.2.0 wrote."""
    kept = paragraph("Samples are shown only in the local copy of this report.")
    return re.sub(r'<div class="(?:pictures|samples)">.*?</div>', kept, html, flags=re.DOTALL)


def write_page(path: Path, title: str, subtitle: str, sections: Iterable[Section]) -> None:
    """Write one HTML file that needs no network, no script and no other file."""
    template = _templates().get_template("page.html")
    write_text(path, template.render(title=title, subtitle=subtitle, sections=list(sections)))


def _cell(value: object) -> str:
    if value is None:
        return "–"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


@cache
def _templates() -> Environment:
    loader = FileSystemLoader(Path(__file__).parent)
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)


def _macros() -> Any:
    return _templates().get_template("blocks.html").module
