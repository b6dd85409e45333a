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
_NOT_FOR_JOINT_MODELS = refusals(
    "compare_cox",
    "coxfrail() has no joint model to compare with. For one of the two hazards as if the other "
    "were mere censoring, call compare_cox() on an lpsfrail() fit.",
) | refusals(
    "observed_expected plot_funnel",
    "{name} compares centres, but a joint model's clusters are its subjects. Fit either event with "
    "lpsfrail() and frailty(centre), or see frailties() for the subjects.",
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
    | refusals(
        "baseline concordance contrast cov_params edf effect linear_predictor model n_events "
        "plot_baseline plot_contrast plot_diagnostics plot_effect plot_hazard_ratios residuals "
        "smooth_terms smoothing t_test test_ph wald_test wald_test_terms",
        _OF_EACH_PART,
    )
)

JOINT_PART = (
    _OF_POOLS
    | _OF_THE_WHOLE_MODEL
    | _NOT_FOR_JOINT_MODELS
    | refusals(
        "forecast marginal_hazard_ratio plot_calibration plot_expected_events plot_survival "
        "predict predict_array predict_draws predict_quantile rmst standardize validate",
        "{name} needs both parts of a joint model. Ask the fit itself.",
    )
)

_OF_ONE_FIT = (
    refusals(
        "aic bic llf",
        "Pooled fits have no {name}, since Rubin's rules do not combine likelihoods. To compare "
        "models, use the larger one's wald_test_terms() or wald_test().",
    )
    | refusals(
        "test_frailty",
        "Pooled fits have no {name}, since Rubin's rules do not combine likelihood ratios. "
        "variance_components() has pooled limits for each variance.",
    )
    | refusals(
        "converged df_model edf model n_dropped smooth_terms smoothing",
        "{name} describes one fit, and may differ between imputations. Ask each of the fits.",
    )
    | refusals(
        "frailties linear_predictor observed_expected plot_frailties plot_funnel random_effects",
        "{name} describes the rows or clusters of one imputed data set. Ask each of the fits, or "
        "use predict() for pooled curves.",
    )
    | refusals(
        "compare_cox concordance plot_calibration plot_diagnostics residuals test_ph validate",
        "{name} checks a fit against one imputed data set, and has no variance for Rubin's rules "
        "to combine. Ask each of the fits.",
    )
)


def _of_pooled(of_each_fit: dict[str, str]) -> dict[str, str]:
    """Return what a pool refuses because its fits do."""
    return {
        name: reason
        for name, reason in of_each_fit.items()
        if name not in _OF_POOLS and name not in _OF_ONE_FIT
    }


POOLED = _OF_JOINT_MODELS | _OF_ONE_FIT
POOLED_COX = _of_pooled(COX)
POOLED_PART = _of_pooled(JOINT_PART)
POOLED_JOINT = _of_pooled(JOINT) | refusals(
    "test_power",
    "Pooled fits have no {name}, since Rubin's rules do not combine likelihood ratios. "
    "frailty_summary() has pooled limits for the power.",
)
