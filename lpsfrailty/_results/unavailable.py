"""The questions that each kind of results cannot answer, with the reason and the remedy."""

from lpsfrailty._results.availability import refusals

_OF_POOLS = refusals(
    "fmi n_imputations",
    "{name} belongs to fits to multiply imputed data. Join those with pool().",
)
_OF_JOINT_MODELS = refusals(
    "power test_power recurrent terminal",
    "{name} belongs to a joint model of recurrences and death. Fit one with jointfrail().",
)
_OF_THE_WHOLE_MODEL = refusals(
    "power test_power recurrent terminal",
    "{name} belongs to the whole joint model, not to one part. Ask the fit itself.",
)
_OF_EACH_PART = "Each part of a joint fit has its own: use .recurrent.{name} or .terminal.{name}."
_NOT_POOLED = "pool() does not pool {name}: ask each of the fits."
_NOT_JOINT = (
    "{name} is not available for a joint fit. It has predict(), forecast() and standardize(), "
    "and is checked by plot_survival() and plot_expected_events()."
)
_NOT_FOR_JOINT_MODELS = refusals(
    "compare_cox marginal_hazard_ratio median_hazard_ratio plot_calibration plot_diagnostics "
    "predict_quantile random_effects residuals rmst test_ph validate variance_components",
    _NOT_JOINT,
)

LPS = _OF_POOLS | _OF_JOINT_MODELS

COX = (
    LPS
    | refusals(
        "edf effect marginal_hazard_ratio smooth_terms smoothing",
        "coxfrail()'s results have no {name}, since their baseline is a step function and their "
        "terms are not penalised. Pass the same formula and data to lpsfrail(), whose results "
        "have it.",
    )
    | refusals(
        "compare_cox",
        "This is the Cox model itself. Fit the formula with lpsfrail(), and call its {name}().",
    )
)

JOINT = (
    _OF_POOLS
    | _NOT_FOR_JOINT_MODELS
    | refusals("concordance test_frailty", _NOT_JOINT)
    | refusals(
        "baseline contrast cov_params edf effect linear_predictor model n_events plot_baseline "
        "plot_effect plot_hazard_ratios smooth_terms smoothing t_test wald_test wald_test_terms",
        _OF_EACH_PART,
    )
)

JOINT_PART = (
    _OF_POOLS
    | _OF_THE_WHOLE_MODEL
    | _NOT_FOR_JOINT_MODELS
    | refusals(
        "forecast plot_expected_events plot_survival predict predict_array standardize",
        "{name} needs both parts of a joint model. Ask the fit itself.",
    )
)

POOLED = _OF_JOINT_MODELS | refusals(
    "aic baseline bic compare_cox concordance converged df_model edf effect fit forecast "
    "frailties frailty_variance linear_predictor llf marginal_hazard_ratio median_hazard_ratio "
    "model n_clusters n_dropped n_events nobs plot_baseline plot_calibration plot_diagnostics "
    "plot_effect plot_expected_events plot_frailties plot_survival predict predict_array "
    "predict_quantile random_effects residuals rmst save smooth_terms smoothing standardize "
    "t_test test_frailty test_ph validate wald_test",
    _NOT_POOLED,
)

POOLED_JOINT = refusals("test_power", _NOT_POOLED) | (
    refusals("contrast cov_params plot_hazard_ratios wald_test_terms", _OF_EACH_PART)
)

POOLED_PART = _OF_THE_WHOLE_MODEL
