"""What is asked of each kind of fit.

A question is a Python expression, and is its own name in a recording. It may use the package's
public names, and ``fit``, ``data``, ``new`` (four rows of the data, the last from an unseen
cluster), ``history`` (the rows of two living subjects) and ``times``.
"""


def lines(text):
    return text.strip().splitlines()


COEFFICIENTS = lines("""
fit.params
fit.bse
fit.tvalues
fit.pvalues
fit.df_params
fit.conf_int()
fit.conf_int(0.2)
fit.cov_params()
fit.hazard_ratios()
fit.contrast("z1")
fit.contrast("z2", [-1, 0, 2], alpha=0.1)
fit.contrast("grade", pairwise=True)
fit.contrast("z2", [0, 1], by="z1")
fit.wald_test_terms()
fit.t_test("z1 = 0.5")
fit.wald_test(np.eye(len(fit.params)))
fit.plot_hazard_ratios()
""")

ATTRIBUTES = [
    f"fit.{name}"
    for name in lines("""
nobs
n_events
n_clusters
n_dropped
converged
llf
df_model
aic
bic
edf
smoothing
frailty_variance
model.formula
model.exog_names
model.endog_names
""")
]

REPORTS = lines("""
repr(fit)
fit.summary()
fit.summary(0.1, digits=2).as_text()
hazard_ratio_table(fit)
""")

FRAILTY = lines("""
fit.frailty_summary()
fit.frailty_summary(0.1, interval="wald")
fit.test_frailty()
fit.frailties()
fit.variance_components()
fit.random_effects()
fit.median_hazard_ratio()
fit.plot_frailties()
""")

CURVES = lines("""
fit.baseline()
fit.baseline(times, "cumulative_hazard")
fit.baseline(times, "hazard")
fit.smooth_terms()
fit.effect()
fit.plot_baseline()
fit.plot_effect("z2")
fit.linear_predictor()
fit.linear_predictor(new)
""")

PREDICTIONS = lines("""
fit.predict(new, times)
fit.predict(new, times, frailty="conditional")
fit.predict(new, times, frailty="cluster")
fit.predict(new, times, kind="risk", alpha=0.2)
fit.predict(new, times, kind="hazard")
fit.predict(new, times, kind="cumulative_hazard")
fit.predict(new, times, kind="expected_events")
fit.predict(new, times[1:], start=times[0])
fit.predict(new, 20 * times[0], extrapolate=True)
fit.predict_array(new, times[::-1])
fit.predict_quantile(new[:2], [0.2, 0.5])
fit.rmst(new[:2], times[1])
fit.standardize("z1", times)
fit.standardize("z1", times[1], kind="expected_events", newdata=new)
fit.marginal_hazard_ratio("z1", times)
fit.forecast(history, [0.5, 1], ahead=True, **subject)
""")

CHECKS = lines("""
fit.test_ph()
fit.residuals()
fit.residuals("deviance")
fit.residuals("cox_snell")
fit.residuals("schoenfeld")
fit.concordance()
fit.concordance(frailty="cluster")
fit.validate(None, times)
fit.compare_cox()
""")

STORAGE = lines("""
reopened(fit).summary().as_text()
pickle.loads(pickle.dumps(fit)).hazard_ratios()
""")

OPTIONS = lines("""
fit.frailty_summary(0.2, interval="profile")
fit.frailties(0.2)
fit.baseline(times[1:], start=times[0], alpha=0.1)
fit.predict(new[:1])
fit.predict(times=times[1])
fit.predict(new, times, kind="hazard", frailty="cluster")
fit.predict(new, times, kind="hazard", frailty="conditional")
fit.predict(new, times, kind="expected_events", frailty="cluster")
fit.predict(new, times[2], start=[0.5, 1, 1.5, 2], frailty="cluster")
fit.predict(new.assign(z2=[0, np.nan, 1, 2]), times)
fit.predict_quantile(new[2:], 0.3, frailty="cluster", start=times[0])
fit.rmst(new[2:], times[1:], frailty="cluster")
fit.rmst(new[2:], times[2], frailty="conditional", start=times[0])
fit.standardize("z1", times[1], kind="rmst")
fit.standardize("z2", times[1:], levels=[0, 1], kind="risk", start=times[0])
fit.forecast(history, [0.5, 1], ahead=True, kind="expected_events", **subject)
fit.forecast(history, 9, future={"start": [8], "time": [9], "z1": [1]}, **subject)
fit.forecast(history, 9, future={"start": [8], "stop": [9], "z1": [1]}, **subject)
fit.concordance(data[::2])
fit.validate(data[::2], times, frailty="cluster", weights="frequency")
fit.compare_cox("breslow", alpha=0.1).table
fit.compare_cox().plot()
fit.plot_survival("z1", at_risk=True, km_limits=True)
fit.plot_survival(kind="risk", km=False, at={"z2": 0})
fit.plot_expected_events("z1")
fit.plot_calibration(None, times[1])
fit.plot_diagnostics()
""")

BAD_INPUT = lines("""
fit.predict(new, 1000)
fit.predict(new, -1)
fit.predict(new, times, kind="odds")
fit.predict(new, times, frailty="none")
fit.predict(new.drop(columns="z1"), times)
fit.hazard_ratios(alpha=95)
fit.contrast("absent")
fit.standardize("absent", times)
fit.rmst(new)
fit.residuals("absent")
fit.t_test("absent = 0")
fit.random_effects("absent")
""")

ESTIMATES = ATTRIBUTES + COEFFICIENTS + REPORTS
USUAL = ESTIMATES + FRAILTY + CURVES + PREDICTIONS + CHECKS + STORAGE + OPTIONS
EVERYTHING = USUAL + BAD_INPUT
POOLED = [
    *ESTIMATES,
    *FRAILTY,
    *STORAGE,
    "fit.fmi",
    "fit.n_imputations",
    "fit.predict(new, times)",
]

_JOINT_WHOLE = lines("""
fit.power
fit.params
fit.hazard_ratios()
fit.test_power()
fit.frailty_summary()
fit.frailties()
fit.predict(new, times)
fit.predict(new, times, kind="risk", alpha=0.2)
fit.predict(new[2:], times, kind="expected_events")
fit.standardize("z1", times)
fit.forecast(history, [0.5, 1], ahead=True, kind="risk")
fit.forecast(history, [0.5, 1], ahead=True, kind="expected_events")
fit.predict(new[:1])
fit.predict(times=times[1])
fit.predict(new, 20, extrapolate=True)
fit.standardize("z1", times, kind="expected_events")
fit.standardize("z1", times[1], kind="rmst")
fit.standardize("z2", times, kind="risk", levels=[0, 1], newdata=new)
fit.plot_survival("z1", at_risk=True)
fit.plot_expected_events("z1")
fit.plot_frailties()
fit.test_ph()
fit.validate(None, times)
anova(fit, fit)
""")


def of_both_parts(questions):
    return [
        question.replace("fit", f"fit.{part}")
        for part in ("recurrent", "terminal")
        for question in questions
    ]


def of_terms(template, *terms):
    """Return the questions of a template, with each term in the place of ``TERM``."""
    return [line.replace("TERM", repr(term)) for term in terms for line in lines(template)]


RANDOM_TERM = """
fit.random_effects(TERM)
fit.test_frailty(TERM)
fit.plot_frailties(term=TERM)
"""
VARYING_CONTRASTS = lines("""
fit.contrast("z2", [0, 1], at={"time": times})
fit.contrast("z1", by="grade", at={"z2": 0.5, "time": times[0]})
fit.plot_effect("z2", reference=0.5)
""")
SMOOTH_TERM = """
fit.effect(TERM)
fit.effect(TERM, at=[0.5, 1], alpha=0.1)
fit.plot_effect(TERM)
"""

JOINT = ATTRIBUTES + REPORTS + _JOINT_WHOLE + STORAGE + of_both_parts(ESTIMATES + FRAILTY + CURVES)
JOINT_EVERYTHING = JOINT + BAD_INPUT + of_both_parts(CHECKS + STORAGE + PREDICTIONS[:1])
JOINT_POOLED = [
    *REPORTS,
    *STORAGE,
    "fit.power",
    "fit.n_imputations",
    "fit.hazard_ratios()",
    "fit.frailty_summary()",
    *of_both_parts([*COEFFICIENTS, *REPORTS, "fit.fmi", "fit.frailty_summary()"]),
]

LARGE = lines("""
fit.params
fit.bse
fit.llf
fit.frailty_variance
fit.smoothing
fit.baseline(times)
fit.predict(new, times)
""")

SAVED = [
    *ATTRIBUTES,
    *REPORTS,
    *lines("""
fit.hazard_ratios()
fit.cov_params()
fit.frailty_summary()
fit.frailties()
fit.test_frailty()
fit.variance_components()
fit.smooth_terms()
fit.baseline()
fit.predict(times=times[0])
fit.predict(new, times)
fit.predict(new, times, kind="expected_events")
fit.residuals()
fit.test_ph()
"""),
]

SIMULATION = lines("""
simulate(10, 3, seed=1)
simulate(10, 3, distribution="lognormal", frailty_variance=0.4, censoring=0.4, seed=1)
simulate(10, 3, distribution="positive_stable", kendall_tau=0.3, seed=1)
simulate(10, 3, distribution="inverse_gaussian", shape=1, scale=2, seed=1)
simulate(10, 3, distribution=PVF(0.5), seed=1)
simulate(12, 3, n_centres=4, centre_variance=0.3, slope_variance=0.2, seed=1)
simulate(12, 3, n_centres=4, centre_variance=0.3, crossed=True, seed=1)
simulate(4, 2, relatedness=[1, 0.5, 1, 0.5], frailty_variance=0, seed=1)
simulate_joint(15, seed=1)
simulate_joint(15, power=-0.5, distribution="lognormal", timescale="gap", seed=1)
simulation_study(20, 5, n_replicates=3, seed=1)
simulation_study(20, 5, n_replicates=2, method="paper", seed=1)
datasets.load_cgd()
datasets.load_bladder()
datasets.load_catheter()
datasets.load_lung()
datasets.load_rat_tumors()
""")
