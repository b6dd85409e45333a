"""R's stored answers for generated formulas; tests/benchmarks/formulas.py writes them."""

import json
from collections import Counter

from tests.benchmarks.formulas import STORED, make_data, verdict


def test_rows_and_column_spaces_are_r_s():
    data, found = make_data(), {}
    for formula, subset, plain, as_listed in json.loads(STORED.read_text()):
        found[formula, subset] = verdict(data, formula, subset, [plain, as_listed or plain])
    assert {case: detail for case, (name, detail) in found.items() if name == "DIFFERENT"} == {}
    counts = Counter(name for name, _ in found.values())
    assert counts["same"] + counts["differs as listed"] > 0.95 * len(found) > 250
