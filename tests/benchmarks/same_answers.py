"""Check that a change of the code leaves the public answers as they were.

    python -m tests.benchmarks.same_answers record FILE --package FOLDER_OF_A_RELEASE
    python -m tests.benchmarks.same_answers compare FILE --only joint,cox --methods predict

``record`` fits every kind of model, and stores the tables, reports, plots, warnings and refusals
that its methods give. It adds to an existing file. ``compare`` asks the same of the checkout, and
exits with status 1 if anything differs. A recording is a pickle: open only your own.
"""

import argparse
import importlib
import pickle
import sys
import time
from pathlib import Path

import matplotlib

from tests.benchmarks.answers.comparison import Differences
from tests.benchmarks.answers.models import CASES
from tests.benchmarks.answers.recording import answers_of


def record(package, names, arguments):
    path = arguments.file
    recording = pickle.loads(path.read_bytes()) if path.exists() else {}
    for name in names:
        started = time.process_time()
        answers = recording[name] = answers_of(package, CASES[name])
        refusals = sum(bool(answer.error) for answer in answers.values())
        print(
            f"{name:28}{time.process_time() - started:5.1f} s  {len(answers)} questions, "
            f"{refusals} refused  {answers['fitting'].error}",
            flush=True,
        )
        unfinished = path.with_name(path.name + ".part")
        unfinished.write_bytes(pickle.dumps(recording))
        unfinished.replace(path)
    return 0


def compare(package, names, arguments):
    recording = pickle.loads(arguments.file.read_bytes())
    if absent := [name for name in names if name not in recording]:
        sys.exit(f"{arguments.file} has no answers for {', '.join(absent)}.")
    differences = Differences(arguments.tolerance)
    for name in names:
        started = time.process_time()
        answers = answers_of(package, CASES[name], arguments.methods)
        sizes = {
            question: differences.add(f"{name}: {question}", recording[name][question], answer)
            for question, answer in answers.items()
            if question in recording[name]
        }
        worst = max(sizes, key=sizes.get)
        verdict = f"worst {sizes[worst]:.1e} in {worst[:60]}" if sizes[worst] else "equal numbers"
        if answers["fitting"].error:
            verdict = "THE FIT FAILED"
        seconds = time.process_time() - started
        print(f"{name:28}{seconds:5.1f} s {len(sizes):4} compared, {verdict}", flush=True)
    print(differences.report(arguments.limit))
    return int(bool(differences))


def selected(prefixes):
    """Return the models with these names or, for a word that is no name, with that prefix."""
    names = []
    for prefix in prefixes:
        matches = [prefix] if prefix in CASES else [n for n in CASES if n.startswith(prefix)]
        if not matches:
            sys.exit(f"No model's name starts with {prefix!r}. The names are {', '.join(CASES)}.")
        names.extend(matches)
    return list(dict.fromkeys(names))


def main():
    def words(text):
        return text.split(",")

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", type=words, default=[""], help="models' names or prefixes")
    parser.add_argument("--methods", type=words, default=[], help="parts of questions to compare")
    parser.add_argument("--package", help="the folder that holds lpsfrailty, if not the checkout")
    parser.add_argument("--tolerance", type=float, default=1e-4, help="relative difference allowed")
    parser.add_argument("--limit", type=int, default=12, help="differences shown of each kind")
    arguments = parser.parse_args()

    matplotlib.use("Agg")
    if arguments.package:
        sys.path.insert(0, arguments.package)
    package = importlib.import_module("lpsfrailty")
    print(f"Answers of {Path(package.__file__).parent}")
    action = record if arguments.action == "record" else compare
    return action(package, selected(arguments.only), arguments)


if __name__ == "__main__":
    sys.exit(main())
