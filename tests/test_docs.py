"""Every example in the README and the docs runs."""

import os
import re
import runpy
import subprocess
import sys

import pytest

import lpsfrailty
from lpsfrailty import simulate
from tests import manual_output, methods_table
from tests.helpers import ROOT
from tests.laws.manual import unexplained
from tests.manual_output import PAGES

EXAMPLES = ROOT / "docs" / "examples"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_pages(page):
    names = {}
    for example in manual_output.examples(page):
        printed, figures = manual_output.run(page, example, names)
        advice = f"After line {example.line}. Write it again: python -m tests.manual_output {page}"
        if example.shown is not None and not manual_output.same_output(example.shown, printed):
            assert printed == example.shown, advice
        if example.images:
            assert len(figures) == len(example.images), advice
            assert all(path.exists() for path in example.images), advice


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("age  0.316\n", "age 0.317", True),
        ("0.30 -0.00 np.float64(2.5)", "0.3 0.0 2.5", True),
        ("[ 0.1 -0.2]", "[0.1 -0.2 ]", True),
        ("age 0.316", "age 0.318", False),
        ("age 0.316", "age -0.316", False),
        ("age 0.3", "age 0.32", False),
        ("age 0.316", "sex 0.316", False),
        ("age 0.316", "age NaN", False),
        ("76 events", "77 events", False),
        ("1.5e-05", "1.5e-06", False),
        ("0.316", "0.316 0.154", False),
        ("", "0.316", False),
    ],
)
def test_shown_output_may_differ_only_in_padding_and_rounding(shown, printed, same):
    assert manual_output.same_output(shown, printed) == same


def test_the_examples_of_executors_agree(tmp_path, monkeypatch):
    """Their workers import the script again, so it runs in a process of its own."""
    code = blocks(ROOT / "docs" / "simulation.md", "python")
    lines = ["from lpsfrailty import simulation_study", *(b for b in code if "__name__" in b)]
    (script := tmp_path / "page.py").write_text("\n".join(lines), "utf-8")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    found = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    first, second = found.stdout.split("truth")[1:]
    assert first.strip() == second.strip()


def test_the_cgd_example(tmp_path, capsys):
    runpy.run_path(str(EXAMPLES / "cgd.py"))
    (checked_when_installed,) = re.findall(r"grep -E '(.*?)'", (ROOT / ".ci" / "run").read_text())
    assert re.search(checked_when_installed, capsys.readouterr().out)
    assert (tmp_path / "cgd_survival.png").read_bytes().startswith(b"\x89PNG")


def test_the_paper_example(tmp_path, capsys, monkeypatch):
    data = simulate(60, 2, seed=1).rename(columns={"z1": "diabetes", "id": "donor"})
    data.assign(age=50 + 10 * data["z2"]).to_csv("tplant.csv", index=False)
    monkeypatch.setattr(sys, "argv", ["paper.py", "tplant.csv"])
    runpy.run_path(str(EXAMPLES / "paper.py"))
    assert capsys.readouterr().out.count("beside Cox") == 3
    assert (tmp_path / "figure_1.png").exists()


def test_the_table_of_methods_is_up_to_date():
    written = methods_table.PAGE.read_text("utf-8")
    assert written == methods_table.page(), "Write it again: python -m tests.methods_table"


def test_even_the_rare_lines_of_a_summary_are_explained():
    """The laws check each model's summary, but some lines appear only for unusual data."""
    sources = (ROOT / "lpsfrailty" / "_presentation").rglob("*.py")
    code = "".join(path.read_text("utf-8") for path in sources if "figures" not in path.name)
    names = re.findall(r'yield \(?\s*"([^"]+)",', code)
    assert {"Time 0", "Gaps", "Still missing"} < set(names)
    assert unexplained([*names, "An unknown line"]) == ["An unknown line"]


def test_the_imputation_example_is_repeatable():
    (example,) = (
        b for b in blocks(ROOT / "docs" / "missing-data.md", "python") if "MICEData(" in b
    )
    imputing = example + "imputer.update_all()"
    first, second = {}, {}
    exec(imputing, first)
    exec(imputing, second)
    assert first["imputer"].data.equals(second["imputer"].data)


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    methods = [name for name in dir(lpsfrailty.LPSFrailtyResults) if not name.startswith("_")]
    assert [name for name in (*lpsfrailty.__all__, *methods) if name not in text] == []
