# Reference values from R's survival package, for the data sets that ship with lpsfrailty.
# Run from the top of the repository: Rscript tests/reference/survival.R  (needs jsonlite)
library(survival)

cgd <- transform(cgd, start = tstart, stop = tstop, time = tstop - tstart, w = 1 + id %% 3)
repeated <- cgd[rep(seq_len(nrow(cgd)), cgd$w), ]
control <- coxph.control(eps = 1e-11, iter.max = 200)

# coxph's own search for the variance stops early, so the profile is maximised here.
with_frailty <- function(formula, data, ties) {
  at <- function(variance) {
    term <- sprintf(" + frailty(id, theta = %.17g, sparse = FALSE)", variance)
    coxph(as.formula(paste0(formula, term)), data, ties = ties, control = control)
  }
  best <- optimize(function(v) at(v)$history[[1]]$c.loglik, c(0.01, 5), maximum = TRUE, tol = 1e-8)
  fit <- at(best$maximum)
  fixed <- !startsWith(names(coef(fit)), "gamma:")
  list(
    formula = paste(formula, "+ frailty(id)"), ties = ties, weighted = nrow(data) > nrow(cgd),
    coef = I(unname(coef(fit)[fixed])), se = I(sqrt(diag(fit$var))[fixed]),
    variance = best$maximum, loglik = best$objective
  )
}

without_frailty <- function(formula, ties) {
  fit <- coxph(as.formula(formula), cgd, ties = ties, control = control)
  baseline <- basehaz(fit, centered = FALSE)
  baseline <- baseline[baseline$time <= 200, ]
  group <- if (is.null(baseline$strata)) rep(1, nrow(baseline)) else baseline$strata
  list(
    formula = formula, ties = ties, coef = I(unname(coef(fit))), loglik = fit$loglik[2],
    concordance = concordance(fit)$concordance,
    hazard_at_200 = I(unname(tapply(baseline$hazard, group, max)))
  )
}

formulas <- c(
  "Surv(start, stop, status) ~ treat + sex",
  "Surv(time, status) ~ treat + age + strata(hos.cat)",
  "Surv(start, stop, status) ~ treat + age + strata(inherit)"
)
frailty <- plain <- list()
for (ties in c("efron", "breslow")) {
  for (formula in formulas) {
    frailty <- c(frailty, list(with_frailty(formula, cgd, ties)))
    plain <- c(plain, list(without_frailty(formula, ties)))
  }
  frailty <- c(frailty, list(
    with_frailty("Surv(time, status) ~ treat + offset(age / 50)", cgd, ties),
    with_frailty("Surv(start, stop, status) ~ treat + sex", repeated, ties)
  ))
}
curve <- summary(survfit(Surv(start, stop, status) ~ 1, cgd, conf.type = "log-log"), times = 200)

jsonlite::write_json(
  list(
    version = as.character(packageVersion("survival")), frailty = frailty, plain = plain,
    kaplan_meier_at_200 = c(curve$surv, curve$lower, curve$upper)
  ),
  "tests/reference/survival.json", auto_unbox = TRUE, digits = 10, pretty = TRUE
)
