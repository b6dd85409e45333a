"""The manual explains every heading that a model's summary prints."""

import re

from tests.helpers import ROOT
from tests.laws.cases import original_case

PAGE = ROOT / "docs" / "summary.md"


def unexplained(headings):
    """Return the headings that the page does not quote. There, "..." stands for any name."""
    quoted = re.findall(r"`([^`]+)`", PAGE.read_text("utf-8"))
    patterns = [re.escape(text).replace(re.escape("..."), ".+") for text in quoted]
    return sorted(
        heading
        for heading in set(headings)
        if not any(re.fullmatch(pattern, heading) for pattern in patterns)
    )


def headings_of(summary):
    """Yield the name of each fact, of each column, and of each measure of a shared frailty."""
    for block in summary.as_markdown().replace("\\", "").split("\n\n"):
        for fact in re.findall(r"^- \*\*(.+?):\*\*", block, re.M):
            yield fact.split(", ")[0]  # what follows a comma is the name of a hazard
        if block.startswith("|"):
            header, _, *rows = (
                [cell.strip() for cell in line.strip("|").split("|")] for line in block.splitlines()
            )
            headed_by_a_hazards_name = header[1] in ("coef", "edf")
            yield from header[1:] if headed_by_a_hazards_name else header
            if header[0] == "Frailty":
                yield from (row[0] for row in rows)


def summary_is_explained(model):
    headings = list(headings_of(original_case(model.name).fit.summary()))
    assert "Formula" in headings
    assert not unexplained(headings), f"Explain {unexplained(headings)} in docs/summary.md."
