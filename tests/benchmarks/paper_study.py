"""The paper's ten scenarios, at 1,000 replicates each.

python -m tests.benchmarks.paper_study
"""

from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from lpsfrailty import simulation_study

SIZES = [(20, 10), (20, 50), (50, 6), (50, 20), (10, 20)]
SCENARIOS = [(*size, censoring) for censoring in (0.1, 0.2) for size in SIZES]


def cells(row):
    moments = [f"{row[name]:.3f}" for name in ("mean", "bias", "ese", "rmse")]
    return [*moments, f"{100 * row['coverage_90']:.1f}", f"{100 * row['coverage_95']:.1f}"]


def main():
    tables = []
    print("| Scenario | Parameter | Mean | Bias | ESE | RMSE | 90% | 95% ", end="")
    print("| Cox: mean | Bias | ESE | RMSE | 90% | 95% |\n" + "|---" * 14 + "|")
    with ProcessPoolExecutor() as pool:
        for number, (clusters, size, censoring) in enumerate(SCENARIOS, start=1):
            table = simulation_study(
                clusters, size, censoring=censoring, n_replicates=1000, seed=number, executor=pool
            )
            tables.append(table)
            label = f"{number}: {clusters} x {size}, {censoring:.0%}"
            for name in table.loc["lpsfrail"].index:
                both = cells(table.loc["lpsfrail", name]) + cells(table.loc["coxfrail", name])
                print("|", " | ".join([label, name, *both]), "|", flush=True)
                label = ""
    together = pd.concat(tables)
    ours = together.loc["lpsfrail"].drop("gamma")
    print("\nFailed fits:", together["n_failed"].xs("z1", level=1).sum())
    print("95% coverage:", ours["coverage_95"].agg(["min", "mean", "max"]).round(4).to_dict())
    print("Largest coefficient bias:", round(ours.drop("variance")["bias"].abs().max(), 4))


if __name__ == "__main__":
    main()
