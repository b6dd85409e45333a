"""Generated formulas beside R's model.frame and model.matrix.

    python -m tests.benchmarks.formulas [--count 5000] [--seed 1] [--write]

An answer holds the number of rows; sums of a fixed probe over the rows, the events and the offset;
the rank; and the squared lengths of two probes projected on the column space. R gives two: its own,
and its own under the rules in "What differs". ``--write`` stores them for the suite.
"""

import argparse
import json
import random
import re
import subprocess
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from lpsfrailty import DataError, DataWarning, FormulaError
from lpsfrailty._data.build import build_design

STORED = Path(__file__).parents[1] / "formula" / "from_r.json"
ROWS = 160
_SQUARES = np.arange(1.0, ROWS + 1) ** 2
PROBES = np.column_stack([np.sin(_SQUARES), np.cos(_SQUARES * 3)])

# Capitals are replaced by one of their forms; the first three hold no further choice.
# Operands are pasted without brackets, so that precedence decides what they mean.
GRAMMAR = {
    "X": "age; dose; wt.loss; ecog; `lab value`; sex",
    "K": "2; 3; 10; 0.5; 7L; 1e1",
    "G": "arm; stage; site",
    "N": "X; X; X; N + N; N - N; N * N; N / K; K * N; -N; (N); (N); N + K; K - N; X^2; (N)^2; "
    "N %% K; N %/% K; K * X %% K; -X^2; 2^-ecog; sex^ecog; X / age^2; (X / age)^2; abs(N); "
    "log(age); sqrt(abs(N)); log(age, 2); exp(-ecog); pmin(N, K); pmax(N, N); floor(N); "
    "ifelse(L, N, N); ifelse(is.na(X), 0, X); as.numeric(L); (L); X * sex %in% 2; "
    "1 - ecog %in% V; age - mean(age); sex / sd(sex); ceiling(X); round(X); as.integer(X)",
    "V": "c(0, 1); 1:2; c(1, 3); 2; c(1, 2) * 2; 0:1 * 2; -1:1; c(2, NA); (2:3 - 1); c(0, 2:3)",
    "L": "age > 60; wt.loss <= 5; dose == 0.2; ecog != 1; flag; N > N; X >= K; arm == 'b'; "
    "stage != \"mid\"; site %in% c('n', 's'); ecog %in% V; ecog %in% (V); is.na(X); !L; !(L); "
    "L & L; L | L; (L); age > median(age); flag == TRUE; (L) == (L)",
    "F": "G; G; G; factor(ecog); as.factor(sex); factor(L); relevel(factor(arm), ref = 'b'); "
    "cut(age, c(0, 5:7 * 10, Inf)); cut(wt.loss, c(Inf, 0, 10, -Inf), right = FALSE); "
    "interaction(G, sex); interaction(ifelse(L, 'hi', 'lo'), G); ifelse(L, 'yes', 'no'); "
    "factor(sex, levels = c(2, 1), labels = c('f', 'm')); factor(ecog %/% 2)",
    "B": "bs(age, df = 4); bs(age, knots = c(70, 50, 60)); bs(age, degree = 1, knots = 55); "
    "ns(age, 3); ns(wt.loss, df = 2); ns(age, knots = c(65, 55), Boundary.knots = c(45, 75)); "
    "poly(age, 2); poly(X, 2, raw = TRUE); scale(X); cut(age, c(0, 60, 70, Inf), labels = FALSE)",
    "A": "X; X; X; F; F; F; I(N); I(N); I(N); I(L); I(L); B; flag; (X > K); log(age)",
    "T": "A; A; A; A; T + T; T + T; A:A; A * A; T * A; A / A; A %in% A; (T); (T):A; A * (T); "
    "(A + A + A)^2; T - A; (T) / A; A * A %in% A; A * A - A:A; T + -A",
    "S": "strata(G); strata(sex, arm); X:strata(G); X * strata(sex); arm * strata(sex); "
    "strata(L); offset(N); strata(sex) / X; (X + arm):strata(sex) + strata(site)",
    "R": "T; T; T + T; T + T; T + S; T + S; T - 1; 0 + T",
    "E": "status; status; status; status; status + 1; status == 1; status == 1 | L; !status",
}
_FORMS = {name: forms.split("; ") for name, forms in GRAMMAR.items()}
_CHOICE = re.compile(r"\b[XKGNVLFBATSRE]\b")


def make_data():
    """Return rows with gaps, factors and ties, from a generator that every version shares."""
    draw = random.Random(0)

    def column(values, gaps=0.0):
        values = list(values)
        return [
            None if draw.random() < gaps else values[int(draw.random() * len(values))]
            for _ in range(ROWS)
        ]

    return pd.DataFrame(
        {
            "time": column(range(1, 30)),
            "status": column([0, 1, 1], 0.02),
            "age": column(range(40, 83)),
            "dose": column([0.1, 0.2, 0.25, 1.5], 0.03),
            "wt.loss": column(range(-8, 25), 0.08),
            "ecog": column(range(4), 0.05),
            "lab value": column([k / 8 for k in range(-20, 40)], 0.03),
            "sex": column([1, 2]),
            "flag": column([True, False], 0.04),
            "arm": column("abc", 0.04),
            "site": column("nsw"),
            "stage": pd.Categorical(column(["low", "mid", "high"], 0.04), ["low", "mid", "high"]),
        }
    )


def generate(count, seed):
    """Return distinct pairs of a formula and a subset."""
    draw, cases = random.Random(seed), {}

    def grow(text, depth=0):
        def chosen(match):
            forms = _FORMS[match[0]]
            return grow(draw.choice(forms[:3] if depth > 4 else forms), depth + 1)

        return _CHOICE.sub(chosen, text)

    while len(cases) < count:
        cases[grow("Surv(time, E) ~ R"), grow("L", 2) if draw.random() < 0.15 else None] = None
    return list(cases)


def ask_r(data, cases):
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("data.csv", "cases.json", "answers.json")]
        data.assign(flag=data["flag"].map({True: "TRUE", False: "FALSE"})).to_csv(
            files[0], index=False
        )
        files[1].write_text(json.dumps(cases))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), *files], check=True)
        return json.loads(files[2].read_text())


def our_answer(design, linear):
    """Return the answer, and whether rounding could change its rank."""
    rows, probes = design.rows, PROBES[design.index]
    columns = np.column_stack([linear, np.eye(rows.n_strata)[rows.predictors.stratum]])
    columns = columns[:, np.abs(columns).max(axis=0) > 1e-12]
    basis, sizes, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), full_matrices=False)
    basis = basis[:, sizes > 1e-9]
    sums = probes[:, 0] @ np.column_stack([np.ones(len(rows)), rows.event, rows.predictors.offset])
    answer = [len(rows), *sums, basis.shape[1], *np.sum((basis.T @ probes) ** 2, axis=0)]
    return answer, np.any((sizes > 1e-13) & (sizes < 1e-5))


def verdict(data, formula, subset, answers):
    """Return how our reading stands to R's, and any detail."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            design = build_design(formula, data, subset, "drop", None)
    except (FormulaError, DataError) as error:
        return ("refused here" if answers[0] else "refused by both"), str(error)

    ours, _ = our_answer(design, design.rows.predictors.linear)
    for name, answer in zip(("same", "differs as listed"), answers, strict=True):
        if answer and np.allclose(ours, answer, rtol=1e-5, atol=1e-6):
            return name, ""
    same_rows = any(answer and np.allclose(ours[:4], answer[:4]) for answer in answers)
    warned = any("(collinear" in note for note in design.notes)
    if same_rows and warned and our_answer(design, design.encoder.fitted().linear)[1]:
        return "a nearly collinear column is left out, with a warning", ""
    return ("DIFFERENT" if answers[0] else "refused by R"), f"{np.round(ours, 4)} {answers}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--show", nargs="*", default=["DIFFERENT"], help="verdicts to print")
    options = parser.parse_args()
    data, cases = make_data(), generate(options.count, options.seed)
    counts, lines = Counter(), []
    for case, answers in zip(cases, ask_r(data, cases), strict=True):
        name, detail = verdict(data, *case, answers)
        counts[name] += 1
        lines.append(
            json.dumps([*case, answers[0], [] if answers[0] == answers[1] else answers[1]])
        )
        if name in options.show:
            print(name, *case, detail, sep="\n    ")
    print(*(f"{count:6,} {name}" for name, count in counts.most_common()), sep="\n")
    if options.write:
        STORED.write_text("[\n" + ",\n".join(lines) + "\n]\n")
    raise SystemExit(counts["DIFFERENT"] > 0)


if __name__ == "__main__":
    main()
