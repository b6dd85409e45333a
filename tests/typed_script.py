"""A user's script, which ``.ci/run`` checks with ``mypy --strict`` against the installed wheel.

Strict mode refuses to return ``Any``, so each function's return type tests that of the package.
It also refuses a needless ``type: ignore``, so each of those tests that a mistake is caught.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import lpsfrailty as lps
from lpsfrailty import datasets

FORMULA = "Surv(time, status) ~ treat + age + frailty(id)"
ARMS = {"treat": ["placebo", "interferon"], "age": [10, 10]}


def fit_a_model(data: pd.DataFrame) -> lps.LPSFrailtyResults:
    formula: str = FORMULA
    lps.LPSFrailty.from_formula(formula, data, distribution=lps.PVF(0.5), subset=data["age"] > 2)
    return lps.lpsfrail(formula, data, distribution="gamma", prior={"age": (0, 1)}, resolution=1)


def tables(fit: lps.LPSFrailtyResults) -> dict[str, pd.DataFrame]:
    return {
        "ratios": fit.hazard_ratios(alpha=0.1),
        "limits": fit.conf_int(method="wald"),
        "contrast": fit.contrast("age", [10, 20]),
        "frailty": fit.frailty_summary(interval="wald"),
        "frailties": fit.frailties(),
        "curves": fit.predict(pd.DataFrame(ARMS), np.arange(1, 4) * 100, kind="risk"),
        "baseline": fit.baseline([100, 200], kind="hazard"),
        "means": fit.rmst(ARMS, horizon=300),
        "adjusted": fit.standardize("treat", times=pd.Series([100.0, 200.0])),
        "proportionality": fit.test_ph(),
    }


def numbers(fit: lps.LPSFrailtyResults) -> float:
    fit.wald_test("age = 0", use_f=True)
    fit.predict_array(ARMS, [100], frailty="conditional")
    return fit.params["age"] + fit.frailty_variance + fit.test_frailty().pvalue + fit.aic


def figure(fit: lps.LPSFrailtyResults) -> Axes:
    return fit.plot_survival(by="treat", labels={"time": "Days"})


def report(fit: lps.LPSFrailtyResults, data: pd.DataFrame) -> str:
    cox = lps.coxfrail(FORMULA, data, ties="breslow", subject="id")
    table = lps.hazard_ratio_table(fit, cox, labels={"age": "Age", ("treat", "placebo"): "Control"})
    return fit.summary().as_text() + table.as_latex() + fit.compare_cox().cox.summary().as_csv()


def compare(data: pd.DataFrame) -> pd.DataFrame:
    lps.cross_validate(FORMULA, data, [100], folds=2, seed=1, model="coxfrail", ties="breslow")
    return lps.anova(*(lps.coxfrail(f"Surv(time, status) ~ {x}", data) for x in ("1", "treat")))


def reopen(fit: lps.LPSFrailtyResults, folder: Path) -> pd.DataFrame:
    fit.save(folder / "model.fit")
    return lps.load(folder / "model.fit").hazard_ratios()


def imputed(frames: list[pd.DataFrame]) -> float:
    return lps.pool(lps.coxfrail(FORMULA, frame) for frame in frames).fmi["age"]


def joint(frames: list[pd.DataFrame]) -> pd.DataFrame:
    formula = "Surv(start, stop, recurrence) ~ number + frailty(id)"
    fits = [lps.jointfrail(formula, frame, terminal="death ~ 1", power=1) for frame in frames]
    return lps.pool(fits).recurrent.hazard_ratios()


def competing_risks() -> pd.DataFrame:
    fit = lps.msfrail("Surv(time, status) ~ sex", datasets.load_mgus(), timescale="calendar")
    fit.predict_array({"sex": ["F"]}, [120], kind="time_in_state")
    fit.fine_gray("death").hazard_ratios()
    return pd.concat([fit["death"].hazard_ratios(), fit.predict({"sex": ["F"]}, 120)])


def relatives(pedigree: pd.DataFrame) -> pd.DataFrame:
    return lps.relationship_matrix(pedigree["id"], [0, 0, 1], np.array([0, 0, 2])).to_frame()


def simulated() -> pd.DataFrame:
    return lps.simulate(20, 5, beta=[0.5], distribution="lognormal", seed=np.random.default_rng(1))


def mistakes(fit: lps.LPSFrailtyResults, data: pd.DataFrame) -> None:
    """Never run: a type checker must object to each line."""
    lps.lpsfrail(FORMULA, data, distribution="gama")  # type: ignore[arg-type]
    lps.lpsfrail(FORMULA, "cgd.csv")  # type: ignore[arg-type]
    lps.coxfrail(FORMULA, data, ties="exact")  # type: ignore[arg-type]
    lps.jointfrail(FORMULA, data, terminal="death ~ 1", subject="id")  # type: ignore[arg-type]
    lps.cross_validate(FORMULA, data, [100], seed=1, missing="omit")  # type: ignore[arg-type]
    fit.predict(ARMS, 100, kind="surv")  # type: ignore[arg-type]
    fit.predict_array(ARMS, 100, knid="risk")  # type: ignore[call-arg]
    fit.hazard_ratio()  # type: ignore[attr-defined]


def main(folder: Path) -> None:
    cgd, bladder = datasets.load_cgd(), datasets.load_bladder()
    fit = fit_a_model(cgd)
    tables(fit)
    figure(fit)
    print(numbers(fit), report(fit, cgd), compare(cgd), reopen(fit, folder))
    print(imputed([cgd, cgd.assign(age=cgd["age"].clip(upper=30))]))
    print(joint([bladder, bladder.assign(number=bladder["number"].clip(upper=5))]))
    print(competing_risks(), relatives(pd.DataFrame({"id": [1, 2, 3]})), simulated())


if __name__ == "__main__":
    main(Path.cwd())
