"""Sizes beyond which a request is refused before any memory is taken."""

COLUMNS = 2_000
TERMS = COLUMNS + 8  # with room for special terms, which have no design columns
INTERACTION_ORDER = 8
TERM_PRODUCTS = 200_000
STRATA = 200
TRANSITIONS = 20
STATES = 3 * TRANSITIONS  # with room for several kinds of censoring
FINE_GRAY_ROWS = 5_000_000
SPLINES = 200
PARAMETERS = 8_000
COVARIANCE_PARAMETERS = 50
TOTAL_WEIGHT = 1e12
EFRON_EVENTS = 50_000_000
PREDICTED_VALUES = 50_000_000
