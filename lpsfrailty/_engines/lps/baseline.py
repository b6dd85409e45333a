"""What prediction needs to know of a baseline."""

from lpsfrailty._engines.lps.basis import TimeBasis

Baseline = TimeBasis
