"""Reproduce the paper's three applications (Tables 3 to 5) and its Figure 1.

    python docs/examples/paper.py [tplant.csv] [--method paper]

The kidney transplant data cannot be shipped with lpsfrailty. Export them in R with

    install.packages("collett")
    write.csv(collett::tplant, "tplant.csv", row.names = FALSE)

and pass the file's path. It needs the columns time, status, age and diabetes, and the
donor as donor or id. Without it, the first two applications are run.
"""

import argparse

import pandas as pd
from matplotlib.figure import Figure

from lpsfrailty import datasets, lpsfrail

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("transplants", nargs="?", help="CSV file of the kidney transplant data")
parser.add_argument("--method", choices=["adaptive", "paper"], default="adaptive")
arguments = parser.parse_args()

# Title, data, terms, the column to plot by, and the covariates to hold fixed.
applications = [
    ("A. CGD trial", datasets.load_cgd(), "treat + sex + frailty(id)", "treat", {}),
    ("B. Tumour prevention", datasets.load_rat_tumors(), "trt + frailty(id)", "trt", {}),
]
if arguments.transplants:
    data = pd.read_csv(arguments.transplants)
    terms = f"age + diabetes + frailty({'donor' if 'donor' in data else 'id'})"
    applications.append(("C. Kidney transplants, at age 50", data, terms, "diabetes", {"age": 50}))

figure = Figure(figsize=(4.6 * len(applications), 4), layout="constrained")
for ax, (title, data, terms, by, at) in zip(
    figure.subplots(1, len(applications)), applications, strict=True
):
    fit = lpsfrail(f"Surv(time, status) ~ {terms}", data, method=arguments.method)
    print(title, fit.compare_cox(ties="breslow"), "", sep="\n")
    fit.plot_survival(by, at=at, ax=ax).set(title=title, xlabel="Days")
figure.savefig("figure_1.png", dpi=110)
print("Saved figure_1.png")
