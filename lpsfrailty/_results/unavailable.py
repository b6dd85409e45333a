"""The questions that each kind of results cannot answer, with the reason and the remedy."""

from lpsfrailty._results.availability import refusals

_OF_POOLS = refusals(
    "fmi n_imputations",
    "{name} belongs to fits to multiply imputed data. Combine those with pool().",
)
_OF_JOINT_MODELS = refusals(
    "power test_power recurrent terminal",
    "{name} belongs to a joint model of recurrences and death. Fit one with jointfrail().",
)
_OF_THE_WHOLE_MODEL = refusals(
    "power test_power recurrent terminal",
    "{name} belongs to the whole joint model, not to one part. Use it on the whole fit.",
)
_OF_EACH_PART = "Each part of a joint fit has its own: use .recurrent.{name} or .terminal.{name}."
_NOT_FOR_JOINT_MODELS = refusals(
    "compare_cox",
    "coxfrail() has no joint model to compare with. For one of the two hazards with the other "
    "event treated as censoring, call compare_cox() on an lpsfrail() fit.",
) | refusals(
    "observed_expected plot_funnel",
    "{name} compares centres, but a joint model's clusters are its subjects. Fit either event with "
    "lpsfrail() and frailty(centre), or see frailties() for the subjects.",
)

_OF_STATE_MODELS = refusals(
    "aalen_johansen fine_gray plot_states states transitions",
    "{name} belongs to a competing risks or multi-state model. Fit one with msfrail().",
)

LPS = _OF_POOLS | _OF_JOINT_MODELS | _OF_STATE_MODELS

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
    | _OF_STATE_MODELS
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
    | _OF_STATE_MODELS
    | _OF_THE_WHOLE_MODEL
    | _NOT_FOR_JOINT_MODELS
    | refusals(
        "forecast marginal_hazard_ratio plot_calibration plot_expected_events plot_survival "
        "predict predict_array predict_draws predict_quantile rmst standardize validate",
        "{name} needs both parts of a joint model. Use it on the whole fit.",
    )
)

_NOT_FOR_STATE_MODELS = (
    _OF_POOLS
    | _OF_JOINT_MODELS
    | refusals(
        "compare_cox",
        "coxfrail() has no multi-state model to compare with. Use fine_gray() for a cause's "
        "subdistribution hazard ratios, or coxfrail() with Surv(time, status == cause) for its "
        "cause-specific ones.",
    )
    | refusals(
        "forecast plot_expected_events predict_quantile",
        "{name} describes one kind of event, with nothing to compete with it. For the chance of "
        "being in each state, use the whole fit's predict().",
    )
    | refusals(
        "predict_draws",
        "A multi-state model has no {name}. predict() gives the limits of each state's curve, and "
        "standardize() those of differences. draws() has the coefficients and the variances.",
    )
    | refusals(
        "rmst",
        "A multi-state model has a restricted mean time in each state. Use the whole fit's "
        "predict() or standardize() with kind='time_in_state'.",
    )
    | refusals(
        "marginal_hazard_ratio",
        "Who remains at risk of one transition depends on all the others, so it has no {name}. "
        "For an effect in the whole population, use the whole fit's standardize().",
    )
    | refusals(
        "plot_survival",
        "One minus a survival curve overstates a risk that others compete with. Use the whole "
        "fit's plot_states().",
    )
    | refusals(
        "observed_expected plot_funnel",
        "{name} compares the clusters on one kind of event. Fit that transition's rows with "
        "lpsfrail() and Surv(time, status == cause), or see frailties().",
    )
)

STATES = _NOT_FOR_STATE_MODELS | refusals(
    "baseline concordance contrast cov_params edf effect linear_predictor model plot_baseline "
    "plot_contrast plot_diagnostics plot_effect plot_hazard_ratios residuals smooth_terms "
    "smoothing t_test test_ph wald_test wald_test_terms",
    "Each transition has its own: use fit[name].{name}, with a name from fit.transitions.",
)

TRANSITION = _NOT_FOR_STATE_MODELS | refusals(
    "aalen_johansen fine_gray plot_calibration plot_states predict predict_array standardize "
    "states transitions validate",
    "{name} needs all the transitions of a multi-state model. Use it on the whole fit.",
)

FINE_GRAY = refusals(
    "aic bic llf",
    "The Fine-Gray model maximises a weighted partial likelihood, which gives no {name}. Test "
    "terms with wald_test_terms().",
) | refusals(
    "concordance forecast plot_calibration plot_diagnostics plot_expected_events plot_survival "
    "rmst validate",
    "{name} would take the Fine-Gray model's weighted rows for real follow-up. Use validate(), "
    "plot_states() or predict() on the msfrail() fit itself.",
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
        "{name} describes one fit, and may differ between imputations. Use it on each of the "
        "separate fits.",
    )
    | refusals(
        "frailties linear_predictor observed_expected plot_frailties plot_funnel random_effects",
        "{name} describes the rows or clusters of one imputed data set. Use it on each of the "
        "separate fits, or use predict() for pooled curves.",
    )
    | refusals(
        "compare_cox concordance plot_calibration plot_diagnostics residuals test_ph validate",
        "{name} checks a fit against one imputed data set, and has no variance for Rubin's rules "
        "to combine. Use it on each of the separate fits.",
    )
)


def _of_pooled(of_each_fit: dict[str, str]) -> dict[str, str]:
    """Return what a pool refuses because its fits do."""
    return {
        name: reason
        for name, reason in of_each_fit.items()
        if name not in _OF_POOLS and name not in _OF_ONE_FIT
    }


POOLED = _OF_JOINT_MODELS | _OF_STATE_MODELS | _OF_ONE_FIT
POOLED_COX = _of_pooled(COX)
POOLED_FINE_GRAY = _of_pooled(FINE_GRAY)
POOLED_PART = _of_pooled(JOINT_PART)
POOLED_JOINT = _of_pooled(JOINT) | refusals(
    "test_power",
    "Pooled fits have no {name}, since Rubin's rules do not combine likelihood ratios. "
    "frailty_summary() has pooled limits for the power.",
)
POOLED_TRANSITION = _of_pooled(TRANSITION)
POOLED_STATES = _of_pooled(STATES) | refusals(
    "fine_gray",
    "Pool the Fine-Gray fits themselves: pool(fit.{name}(cause) for fit in fits).",
)
