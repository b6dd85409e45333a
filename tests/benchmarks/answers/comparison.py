"""Find where two sets of answers differ."""

import difflib
import re
from collections import defaultdict

import numpy as np

NUMBERS = "Numbers that differ"
TEXT = "Text, labels or shapes that differ"
WARNINGS = "Warnings that differ"
NEW_ERRORS = "Answers that became errors"
CHANGED_ERRORS = "Refusals that differ"
NEW_ANSWERS = "Refusals that became answers"
KINDS = (NEW_ERRORS, NUMBERS, TEXT, WARNINGS, CHANGED_ERRORS, NEW_ANSWERS)

_SMALLEST_SCALE = 0.01
"""Below this size, a difference is judged in absolute terms."""
_NUMERAL = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")


def relative_differences(old, new):
    """Return each entry's relative difference; infinite where only one of the two is finite."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(old - new) / np.maximum(np.abs(old), _SMALLEST_SCALE)
    same = (old == new) | (np.isnan(old) & np.isnan(new))
    return np.where(same, 0.0, np.where(np.isnan(sizes), np.inf, sizes))


def _same_numeral(old, new, tolerance):
    """Allow the tolerance, and the change of a last digit that rounding makes of it."""
    digits, _, exponent = old.partition("e")
    decimals = len(digits.partition(".")[2])
    last_digit = 10.0 ** (int(exponent or 0) - decimals)
    if decimals < 10 and len(new.partition("e")[0].partition(".")[2]) != decimals:
        return False
    allowed = 1.01 * last_digit + tolerance * max(abs(float(old)), _SMALLEST_SCALE)
    return abs(float(old) - float(new)) <= allowed


def same_text(old, new, tolerance):
    old_pieces, new_pieces = _NUMERAL.split(old), _NUMERAL.split(new)
    return old_pieces[::2] == new_pieces[::2] and all(
        _same_numeral(*pair, tolerance)
        for pair in zip(old_pieces[1::2], new_pieces[1::2], strict=True)
    )


def _changed_lines(old, new):
    changes = list(difflib.unified_diff(old.splitlines(), new.splitlines(), n=0))[2:]
    removed = [line[:220] for line in changes if line.startswith("-")]
    added = [line[:220] for line in changes if line.startswith("+")]
    return "\n".join(removed[:2] + added[:2])


class Differences:
    """The differences found so far, by kind, with the places at which each was seen."""

    def __init__(self, tolerance):
        self.tolerance = tolerance
        self.places = {kind: defaultdict(list) for kind in KINDS}

    def __bool__(self):
        return any(self.places.values())

    def add(self, place, old, new):
        """Compare two answers, and return the largest relative difference in their numbers."""
        if old.error or new.error:
            self._add_errors(place, old, new)
            return 0.0
        old_warnings, new_warnings = "\n".join(old.warnings), "\n".join(new.warnings)
        if not same_text(old_warnings, new_warnings, self.tolerance):
            self.places[WARNINGS][_changed_lines(old_warnings, new_warnings)].append(place)
        return self._add_values(place, old.values, new.values)

    def _add_errors(self, place, old, new):
        if not old.error:
            self.places[NEW_ERRORS][new.traceback + new.error[:300]].append(place)
        elif not new.error:
            self.places[NEW_ANSWERS][f"was {old.error[:120]}"].append(place)
        elif not same_text(old.error, new.error, self.tolerance):
            self.places[CHANGED_ERRORS][_changed_lines(old.error, new.error)].append(place)

    def _add_values(self, place, old_values, new_values):
        worst, worst_entry, text_changes = 0.0, "", []
        if unmatched := sorted(old_values.keys() ^ new_values.keys()):
            text_changes.append(f"in only one of the two: {unmatched[:6]}")
        for name in [name for name in old_values if name in new_values]:
            old, new = old_values[name], new_values[name]
            if isinstance(old, str) or isinstance(new, str):
                if not same_text(str(old), str(new), self.tolerance):
                    text_changes.append(_changed_lines(str(old), str(new)))
            elif old.shape != new.shape:
                text_changes.append(f"{name}: shape {old.shape} became {new.shape}")
            elif old.size and (sizes := relative_differences(old, new)).max() > worst:
                worst, at = sizes.max(), sizes.argmax()
                worst_entry = f"{name} {old.flat[at]:.8g} became {new.flat[at]:.8g}"
        if text_changes:
            self.places[TEXT][text_changes[0]].append(place)
        if worst > self.tolerance:
            self.places[NUMBERS][f"{worst:.1e}: {worst_entry}"].append(place)
        return float(worst)

    def report(self, limit):
        """Return the report, with at most ``limit`` distinct differences of each kind."""
        lines = []
        for kind, found in self.places.items():
            details = list(found)
            if kind == NUMBERS:
                details.sort(key=lambda detail: -float(detail.partition(":")[0]))
            if details:
                lines.append(f"\n== {kind}: {sum(map(len, found.values()))} ==")
            for detail in details[:limit]:
                first, *others = found[detail]
                lines.append(first + (f" (and {len(others)} more)" if others else ""))
                lines.extend(f"    {line}" for line in detail.splitlines())
            if len(details) > limit:
                lines.append(f"... and {len(details) - limit} other differences")
        return "\n".join(lines) or "\nThe answers are the same."
