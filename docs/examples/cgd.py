"""Fit the CGD trial, print the summary, and save a plot in the current folder."""

from matplotlib.figure import Figure

from lpsfrailty import datasets, lpsfrail

fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
print(fit.summary())

figure = Figure(figsize=(6.4, 4), layout="constrained")
ax = fit.plot_survival(by="treat", ax=figure.add_subplot())
ax.set(xlabel="Days since the last infection", ylabel="Share free of infection")
figure.savefig("cgd_survival.png", dpi=110)
print("Saved cgd_survival.png")
