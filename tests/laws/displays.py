"""The table of plots and reports. Each must be drawn, or be refused with the package's error."""

from matplotlib.figure import Figure

from lpsfrailty import hazard_ratio_table
from tests.laws.models import Trait
from tests.laws.rows import FROM_TIME_ZERO, NO_CENTRES, NO_FRAILTY, ONE_FIT, ONE_FRAILTY, Quantity


def plot(name, *arguments, **fields):
    def ask(fit, case):
        return getattr(fit, name)(*arguments, ax=Figure().add_subplot())

    return Quantity(name, ask, **fields)


def plot_frailties(fit, case):
    term = (
        {"term": case.model.random_term}
        if case.model.traits & {Trait.MULTILEVEL, Trait.STATES}
        else {}
    )
    return fit.plot_frailties(ax=Figure().add_subplot(), **term)


def plot_funnel(fit, case):
    return fit.plot_funnel(case.model.random_term, ax=Figure().add_subplot())


def plot_contrast(fit, case):
    by = "grade" if Trait.EMPTY_CELL in case.model.traits else None
    return fit.plot_contrast("arm", by=by, ax=Figure().add_subplot())


DISPLAYS = [
    Quantity("summary", lambda fit, case: fit.summary()),
    Quantity("hazard_ratio_table", lambda fit, case: hazard_ratio_table(fit)),
    plot("plot_hazard_ratios", per_hazard=True),
    plot("plot_baseline", per_hazard=True),
    plot("plot_effect", "x", per_hazard=True),
    Quantity("plot_frailties", plot_frailties, NO_FRAILTY | ONE_FIT),
    Quantity("plot_funnel", plot_funnel, NO_CENTRES | ONE_FRAILTY),
    Quantity("plot_contrast", plot_contrast, per_hazard=True),
    plot("plot_survival", "arm"),
    plot("plot_states", "arm", only=Trait.STATES),
    plot("plot_expected_events", "arm", only=Trait.RECURRENT),
    plot("plot_diagnostics", refused=ONE_FIT, per_hazard=True),
    Quantity(
        "plot_calibration",
        lambda fit, case: fit.plot_calibration(case.data, case.times[0], ax=Figure().add_subplot()),
        ONE_FIT | FROM_TIME_ZERO,
        not_of={Trait.JOINT, Trait.STATES},
    ),
    Quantity(
        "plot_calibration of the risk of death",
        lambda fit, case: fit.plot_calibration(case.data, case.times[0], ax=Figure().add_subplot()),
        only=Trait.JOINT,
    ),
    Quantity(
        "plot_calibration of a cause",
        lambda fit, case: fit.plot_calibration(case.data, case.times[0], ax=Figure().add_subplot()),
        ONE_FIT,
        only=Trait.STATES,
    ),
]
