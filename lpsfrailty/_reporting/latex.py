"""A report as LaTeX that needs no package, and fits the page of the standard classes."""

import re
from collections.abc import Iterator, Sequence

from lpsfrailty._reporting.layout import INDENT, Section
from lpsfrailty._reporting.numbers import NUMBER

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

# Widths are in ems. A line of the article class, at 10 to 12 points, holds at least these.
_SIZES = {r"\small": 35.6, r"\footnotesize": 38.8, r"\scriptsize": 42.3}
_LINE, _GAP, _WIDEST_GAP, _LEAST_LABEL, _LETTER = _SIZES[r"\small"], 0.8, 1.8, 7.0, 0.55
_NARROW = dict.fromkeys(" .,()[]/iltfr", 0.39) | dict.fromkeys(" .,il", 0.33)
_WIDE = dict.fromkeys("-<>%mw", 0.84) | dict.fromkeys("0123456789", 0.5)
_LINES_A_PAGE = 30


def escape(text: str) -> str:
    """Return text that LaTeX prints as it is."""
    if NUMBER.fullmatch(text):
        return text.replace("-", "$-$").replace("inf", r"$\infty$")
    escaped = re.sub(r"-(?=-)", "-{}", "".join(_ESCAPES.get(c, c) for c in text))
    return "{}" + escaped if text[:1] in ("[", "*") else escaped


def _breakable(text: str, room: float) -> str:
    """Escape text, and let a word that is wider than the room break, at punctuation if it can."""

    def word(whole: str) -> str:
        if _ems(whole) < room - 2:
            return escape(whole)
        parts = re.findall(r"[^-:_(\[,]+[-:_(\[,]?|.", whole)
        pieces = [piece for part in parts for piece in _halved(part, room - 2)]
        return r"\allowbreak{}".join(map(escape, pieces))

    return " ".join(map(word, text.split(" ")))


def _halved(text: str, room: float) -> list[str]:
    if len(text) < 4 or _ems(text) < room:
        return [text]
    return _halved(text[: len(text) // 2], room) + _halved(text[len(text) // 2 :], room)


def _ems(text: str) -> float:
    return sum(_WIDE.get(c) or _NARROW.get(c) or (0.8 if c.isupper() else _LETTER) for c in text)


def _stacked(heading: str, room: float) -> list[str]:
    """Return a column's heading on one line, or on two if it is wider than its cells."""
    words = heading.split(" ")
    splits = [[" ".join(words[:k]), " ".join(words[k:])] for k in range(1, len(words))]
    if _ems(heading) <= max(room, 3.5) or not splits:
        return [heading]
    return min(splits, key=lambda lines: max(map(_ems, lines)))


def _columns(section: Section) -> tuple[list[list[str]], list[float]]:
    """Return the lines of each heading but the labels', and the widths with their gaps."""
    header, *rows = section.lines
    headings, widths, tails = [], [], section.tails()
    for k in range(1, len(header)):
        room = max(_ems(row[k] + tail[k]) for row, tail in zip(rows, tails, strict=True))
        headings.append(_stacked(header[k], room))
        widths.append(max(room, *map(_ems, headings[-1])) + _GAP)
    return headings, widths


def _head(section: Section, room: float) -> Iterator[str]:
    headings, widths = _columns(section)
    if section.spans:
        cells, rules, start = [], "", 0
        for title, count in section.titles:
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


def _size(section: Section) -> str | None:
    """Return the largest type in which a table fits, with its labels' words whole if it can."""
    numbers = sum(_columns(section)[1])
    word = max(_ems(word) for row in section.lines for word in row[0].split(" ")) + 2.5
    wishes = (max(min(word, 2 * _LEAST_LABEL), _LEAST_LABEL), _LEAST_LABEL)
    fitting = (size for room in wishes for size, line in _SIZES.items() if numbers + room <= line)
    return next(fitting, None)


def _table(section: Section) -> Iterator[str]:
    """Give the labels what the numbers leave of the line, and start anew when a page is full."""
    size, count = _size(section) or r"\scriptsize", len(section.header)
    taken = sum(_columns(section)[1])
    spare = _SIZES[size] - taken - max(_ems(row[0]) for row in section.lines) - 2
    extra = min(max(spare / (count - 1), 0), _WIDEST_GAP - _GAP)
    taken += extra * (count - 1)
    room = _SIZES[size] - taken
    columns = rf"@{{}}p{{\dimexpr\linewidth-{taken + 0.2:.1f}em\relax}}{'r' * (count - 1)}@{{}}"
    yield rf"{{{size}\setlength{{\tabcolsep}}{{{(_GAP + extra) / 2:.2f}em}}%"
    start = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *_head(section, room), r"\hline"]
    end, used = [r"\hline", r"\end{tabular}\par\medskip"], 0
    yield from start
    for (label, *cells), tails in zip(section.lines[1:], section.tails(), strict=True):
        if used >= _LINES_A_PAGE:
            yield from end + start
            used = 0
        inset = label.startswith(INDENT)
        if not (inset or any(cells)):  # a heading has the whole line
            used += 1 + int(_ems(label) / _LINE)
            text = rf"\raggedright {_breakable(label, _LINE - 4)}\strut"
            yield rf"\multicolumn{{{count}}}{{@{{}}p{{0.9\linewidth}}}}{{{text}}} \\"
            continue
        used += 1 + int(_ems(label) / (0.8 * room))
        text = rf"\raggedright\hangindent{1 + inset}em " + r"\quad " * inset
        cells = [
            escape(cell) + rf"\phantom{{{tail}}}" * bool(tail)
            for cell, tail in zip(cells, tails[1:], strict=True)
        ]
        yield " & ".join([text + _breakable(label.strip(), room) + r"\strut", *cells]) + r" \\"
    yield from [*end, "}"]


def _facts(section: Section) -> Iterator[str]:
    taken = max(_ems(name) for name, _ in section.facts) + _GAP + 0.4
    yield rf"\begin{{tabular}}{{@{{}}lp{{\dimexpr\linewidth-{taken:.1f}em\relax}}@{{}}}}"
    for name, value in section.facts:
        yield rf"{escape(name)} & \raggedright {_breakable(value, _LINE - taken)}\tabularnewline"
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
        panels = section.shortened().panels(lambda part: _size(part) is not None)
        parts += [line for panel in panels for line in _table(panel)]
    parts += [r"\footnotesize", *(_breakable(note, _LINE) + r"\par" for note in notes)]
    return "\n".join([*parts, r"\end{flushleft}", ""])
