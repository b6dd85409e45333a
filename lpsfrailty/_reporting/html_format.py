"""A report as an HTML fragment."""

import html
from collections.abc import Iterator, Sequence

from lpsfrailty._reporting.section import INDENT, Section

_TABLE_STYLE = "border-collapse:collapse;margin:0 0 1em;font-variant-numeric:tabular-nums"
_HEADER_STYLE = ";border-bottom:1px solid"
_INDENTED_STYLE = ";padding-left:1.8em;font-weight:normal"


def _escape(text: str) -> str:
    """Escape dollars too, since notebooks would typeset what stands between them."""
    return html.escape(text).replace("$", "&#36;")


def _cell(tag: str, text: str, alignment: str, style: str = "", span: int = 1) -> str:
    attributes = f' colspan="{span}"' if span > 1 else ""
    style = f"text-align:{alignment};padding:.15em .6em{style}"
    return f'<{tag}{attributes} style="{style}">{_escape(text)}</{tag}>'


def _padding_style(padding: str) -> str:
    """Leave the width of these digits, of which a decimal point takes half, after a number."""
    width = len(padding) - padding.count(".") / 2
    return f";padding-right:calc(.6em + {width:g}ch)" if padding else ""


def _rows(section: Section) -> Iterator[list[str]]:
    if not section.header:
        for name, value in section.facts:
            yield [_cell("th", name, "left"), _cell("td", value, "left")]
        return
    if section.column_titles:
        yield [_cell("th", title, "center", span=count) for title, count in section.title_spans]
    header, *rows = section.lines
    yield [
        _cell("th", text, "right" if k else "left", _HEADER_STYLE) for k, text in enumerate(header)
    ]
    for position, (row, paddings) in enumerate(zip(rows, section.decimal_padding(), strict=True)):
        if position in section.indented:
            cells = [_cell("th", row[0].removeprefix(INDENT), "left", _INDENTED_STYLE)]
        else:
            cells = [_cell("th", row[0], "left")]
        for text, padding in zip(row[1:], paddings[1:], strict=True):
            cells.append(_cell("td", text, "right", _padding_style(padding)))
        yield cells


def render(title: str, sections: Sequence[Section], notes: Sequence[str]) -> str:
    """Return the fragment."""
    parts = [
        '<div class="lpsfrailty tex2jax_ignore mathjax_ignore">',
        f"<p><strong>{_escape(title)}</strong></p>",
    ]
    for section in sections:
        rows = [f"<tr>{''.join(cells)}</tr>" for cells in _rows(section)]
        parts += [f'<table style="{_TABLE_STYLE}">', *rows, "</table>"]
    parts += [f"<p><small>{_escape(note)}</small></p>" for note in notes]
    return "\n".join([*parts, "</div>"])
