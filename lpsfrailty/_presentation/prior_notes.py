"""The user's priors in words, for summaries, tables and plots."""

from collections.abc import Iterator, Sequence

from lpsfrailty._data.design import Design
from lpsfrailty._data.priors import WEAK_SD
from lpsfrailty._presentation.effect_rows import coefficient_labels
from lpsfrailty._presentation.user_labels import UserLabels

PRIOR_READING = (
    "Under a prior, an estimate is the posterior mode, and its limits and p use the prior too."
)
_NORMAL = "normal (mean {:.4g}, SD {:.4g})"
_WEAK = f"weak (normal, mean 0, SD {WEAK_SD} for a 0/1 column or for two SDs of any other)"


def describe_priors(design: Design, labels: Sequence[str]) -> str:
    """Return each prior with the ``labels`` of its coefficients; nothing if all are flat."""
    if design.prior is None:
        return ""
    labels_of: dict[tuple[float, float] | str, list[str]] = {}
    for name, given in design.prior.as_given(design.names).items():
        labels_of.setdefault(given, []).append(labels[design.names.index(name)])
    parts = []
    for given, members in labels_of.items():
        text = _WEAK if isinstance(given, str) else _NORMAL.format(*given)
        name = "every coefficient" if 1 < len(members) == len(labels) else ", ".join(members)
        parts.append(f"{text} for {name}")
    if sum(map(len, labels_of.values())) < len(labels):
        parts.append("flat for the others")
    return "; ".join(parts)


def prior_footnotes(design: Design, labels: UserLabels) -> Iterator[str]:
    """Yield the sentences that state the priors under a table or a plot."""
    if design.prior:
        text = describe_priors(design, coefficient_labels(design, labels))
        yield f"Priors on the log hazard ratios: {text}."
        yield PRIOR_READING
