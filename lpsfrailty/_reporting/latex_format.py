"""A report as LaTeX that needs no package, and fits the page of the standard classes."""

import re
from collections.abc import Iterator, Sequence

from lpsfrailty._reporting.formatting import NUMBER
from lpsfrailty._reporting.section import Section

_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "\u00d7": r"$\times$",
    "\u0394": r"$\Delta$",
    "\u2264": r"$\le$",
    "\u2265": r"$\ge$",
    "\u2212": "$-$",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho - "
    "sigma tau upsilon phi chi psi omega"
)
_ESCAPES |= {chr(0x3B1 + k): f"$\\{name}$" for k, name in enumerate(_GREEK.split()) if name != "-"}

# All widths are in ems. At each font size, a line of the article class (10 to 12 points) holds
# at least this many.
_LINE_WIDTHS = {r"\small": 35.6, r"\footnotesize": 38.8, r"\scriptsize": 42.3}
_LINE_WIDTH = _LINE_WIDTHS[r"\small"]
_GAP, _MAX_GAP = 0.8, 1.8
_MIN_LABEL_WIDTH = 7.0
_LETTER_WIDTH = 0.55
_NARROW_CHARACTERS = dict.fromkeys(" .,()[]/iltfr", 0.39) | dict.fromkeys(" .,il", 0.33)
_WIDE_CHARACTERS = dict.fromkeys("-<>%mw", 0.84) | dict.fromkeys("0123456789", 0.5)
_LINES_PER_PAGE = 30


def escape(text: str) -> str:
    """Return text that LaTeX prints as it is."""
    if NUMBER.fullmatch(text):
        return text.replace("-", "$-$").replace("inf", r"$\infty$")
    escaped = re.sub(r"-(?=-)", "-{}", "".join(_ESCAPES.get(c, c) for c in text))
    return "{}" + escaped if text[:1] in ("[", "*") else escaped


def _breakable(text: str, room: float) -> str:
    """Escape text, and let a word that is wider than the room break, at punctuation if it can."""

    def word(whole: str) -> str:
        if _width(whole) < room - 2:
            return escape(whole)
        parts = re.findall(r"[^-:_(\[,]+[-:_(\[,]?|.", whole)
        pieces = [piece for part in parts for piece in _pieces_within(part, room - 2)]
        return r"\allowbreak{}".join(map(escape, pieces))

    return " ".join(map(word, text.split(" ")))


def _pieces_within(text: str, room: float) -> list[str]:
    """Halve the text until each piece fits the room."""
    if len(text) < 4 or _width(text) < room:
        return [text]
    return _pieces_within(text[: len(text) // 2], room) + _pieces_within(
        text[len(text) // 2 :], room
    )


def _width(text: str) -> float:
    """Return roughly the printed width of the text."""
    return sum(
        _WIDE_CHARACTERS.get(c)
        or _NARROW_CHARACTERS.get(c)
        or (0.8 if c.isupper() else _LETTER_WIDTH)
        for c in text
    )


def _heading_lines(heading: str, room: float) -> list[str]:
    """Return a column's heading on one line, or on two if it is wider than its cells."""
    words = heading.split(" ")
    splits = [[" ".join(words[:k]), " ".join(words[k:])] for k in range(1, len(words))]
    if _width(heading) <= max(room, 3.5) or not splits:
        return [heading]
    return min(splits, key=lambda lines: max(map(_width, lines)))


def _number_columns(section: Section) -> tuple[list[list[str]], list[float]]:
    """Return the heading's lines, and the width with its gap, of each column but the labels."""
    header, *rows = section.lines
    paddings = section.decimal_padding()
    headings, widths = [], []
    for k in range(1, len(header)):
        room = max(_width(row[k] + padding[k]) for row, padding in zip(rows, paddings, strict=True))
        headings.append(_heading_lines(header[k], room))
        widths.append(max(room, *map(_width, headings[-1])) + _GAP)
    return headings, widths


def _header(section: Section, room: float) -> Iterator[str]:
    headings, widths = _number_columns(section)
    if section.column_titles:
        cells, rules, start = [], "", 0
        for title, count in section.title_spans:
            width = sum(widths[max(start - 1, 0) : start + count - 1]) - _GAP
            text = rf"\centering\strut {_breakable(title, width)}\strut"
            box = rf"\parbox[b]{{{0.9 * width:.1f}em}}{{{text}}}"
            cells.append(rf"\multicolumn{{{count}}}{{c}}{{{box if title else ''}}}")
            rules += rf"\cline{{{start + 1}-{start + count}}}" * bool(title)
            start += count
        yield " & ".join(cells) + rf" \\ {rules}"
    for k in range(-max(map(len, headings)), 0):
        cells = [escape(lines[k]) if -k <= len(lines) else "" for lines in headings]
        yield " & ".join([_breakable(section.lines[0][0], room) * (k == -1), *cells]) + r" \\"


def _font_size(section: Section) -> str | None:
    """Return the largest font in which a table fits, if possible without breaking a word."""
    numbers = sum(_number_columns(section)[1])
    word = max(_width(word) for row in section.lines for word in row[0].split(" ")) + 2.5
    label_widths = (max(min(word, 2 * _MIN_LABEL_WIDTH), _MIN_LABEL_WIDTH), _MIN_LABEL_WIDTH)
    fitting = (
        size
        for room in label_widths
        for size, line in _LINE_WIDTHS.items()
        if numbers + room <= line
    )
    return next(fitting, None)


def _table(section: Section) -> Iterator[str]:
    """Yield a table whose labels get the width that the numbers leave.

    A tabular cannot break across pages, so a long one is ended and started again.
    """
    size = _font_size(section) or r"\scriptsize"
    count = len(section.header)
    used_width = sum(_number_columns(section)[1])
    spare = _LINE_WIDTHS[size] - used_width - max(_width(row[0]) for row in section.lines) - 2
    extra = min(max(spare / (count - 1), 0), _MAX_GAP - _GAP)
    used_width += extra * (count - 1)
    room = _LINE_WIDTHS[size] - used_width
    label_column = rf"p{{\dimexpr\linewidth-{used_width + 0.2:.1f}em\relax}}"
    columns = "@{}" + label_column + "r" * (count - 1) + "@{}"
    yield rf"{{{size}\setlength{{\tabcolsep}}{{{(_GAP + extra) / 2:.2f}em}}%"
    start = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *_header(section, room), r"\hline"]
    end = [r"\hline", r"\end{tabular}\par\medskip"]
    n_lines = 0
    yield from start
    rows = zip(section.lines[1:], section.decimal_padding(), strict=True)
    for position, ((label, *cells), paddings) in enumerate(rows):
        if n_lines >= _LINES_PER_PAGE:
            yield from end + start
            n_lines = 0
        indented = position in section.indented
        if not (indented or any(cells)):  # a heading has the whole line
            n_lines += 1 + int(_width(label) / _LINE_WIDTH)
            text = rf"\raggedright {_breakable(label, _LINE_WIDTH - 4)}\strut"
            yield rf"\multicolumn{{{count}}}{{@{{}}p{{0.9\linewidth}}}}{{{text}}} \\"
            continue
        n_lines += 1 + int(_width(label) / (0.8 * room))
        text = rf"\raggedright\hangindent{1 + indented}em " + r"\quad " * indented
        cells = [
            escape(cell) + rf"\phantom{{{padding}}}" * bool(padding)
            for cell, padding in zip(cells, paddings[1:], strict=True)
        ]
        yield " & ".join([text + _breakable(label.strip(), room) + r"\strut", *cells]) + r" \\"
    yield from [*end, "}"]


def _facts(section: Section) -> Iterator[str]:
    used_width = max(_width(name) for name, _ in section.facts) + _GAP + 0.4
    yield rf"\begin{{tabular}}{{@{{}}lp{{\dimexpr\linewidth-{used_width:.1f}em\relax}}@{{}}}}"
    for name, value in section.facts:
        text = _breakable(value, _LINE_WIDTH - used_width)
        yield rf"{escape(name)} & \raggedright {text}\tabularnewline"
    yield r"\end{tabular}\par\medskip"


def render(title: str, sections: Sequence[Section], notes: Sequence[str]) -> str:
    """Return the fragment."""
    parts = [
        rf"\begin{{flushleft}}\small\setlength{{\tabcolsep}}{{{_GAP / 2}em}}",
        r"\renewcommand{\arraystretch}{1.1}",
        rf"\textbf{{{escape(title)}}}\par\nopagebreak\medskip",
    ]
    for section in sections:
        if not section.header:
            parts += _facts(section)
            continue
        panels = section.with_short_labels().split(lambda part: _font_size(part) is not None)
        parts += [line for panel in panels for line in _table(panel)]
    parts += [r"\footnotesize", *(_breakable(note, _LINE_WIDTH) + r"\par" for note in notes)]
    return "\n".join([*parts, r"\end{flushleft}", ""])
