# Reference values from R's survival package, for the data sets that ship with lpsfrailty.
# Run from the top of the repository: Rscript tests/reference/survival.R  (needs jsonlite)
library(survival)

cgd <- transform(cgd, start = tstart, stop = tstop, time = tstop - tstart, w = 1 + id %% 3)
repeated <- cgd[rep(seq_len(nrow(cgd)), cgd$w), ]
control <- coxph.control(eps = 1e-11, iter.max = 200)

# coxph's own search for the variance stops early, so the profile is maximised here.
maximised <- function(formula, data, ties) {
  at <- function(variance) {
    term <- sprintf(" + frailty(id, theta = %.17g, sparse = FALSE)", variance)
    coxph(as.formula(paste0(formula, term)), data, ties = ties, control = control)
  }
  best <- optimize(function(v) at(v)$history[[1]]$c.loglik, c(0.01, 5), maximum = TRUE, tol = 1e-8)
  fit <- at(best$maximum)
  fixed <- !startsWith(names(coef(fit)), "gamma:")
  list(
    coef = I(unname(coef(fit)[fixed])), se = I(sqrt(diag(fit$var))[fixed]),
    frailty_variance = best$maximum, loglik = best$objective
  )
}

with_frailty <- function(formula, data, ties) {
  model <- list(formula = paste(formula, "+ frailty(id)"), ties = ties)
  c(model, weighted = nrow(data) > nrow(cgd), maximised(formula, data, ties))
}

# A shipped data set under both rules for ties. The variance may be on its boundary.
both_rules <- function(data, terms) {
  formula <- paste("Surv(time, status) ~", paste(terms, collapse = " + "))
  sapply(c("efron", "breslow"), simplify = FALSE, function(ties) {
    none <- coxph(as.formula(formula), data, ties = ties, control = control)
    best <- maximised(formula, data, ties)
    if (best$loglik < none$loglik[2]) {
      best <- list(
        coef = I(unname(coef(none))), se = I(sqrt(diag(none$var))),
        frailty_variance = 0, loglik = none$loglik[2]
      )
    }
    c(list(terms = I(terms)), best, loglik_no_frailty = none$loglik[2])
  })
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
cox_gamma <- list(
  cgd = both_rules(transform(cgd, female = sex == "female"), c("treat", "female")),
  rats2 = both_rules(transform(rats2, time = time2 - time1), "trt"),
  kidney = both_rules(kidney, c("age", "sex")),
  lung = both_rules(transform(subset(lung, !is.na(inst)), id = inst), c("age", "sex"))
)
curve <- summary(survfit(Surv(start, stop, status) ~ 1, cgd, conf.type = "log-log"), times = 200)

jsonlite::write_json(
  list(
    version = as.character(packageVersion("survival")), frailty = frailty, plain = plain,
    cox_gamma = cox_gamma, kaplan_meier_at_200 = c(curve$surv, curve$lower, curve$upper)
  ),
  "tests/reference/survival.json", auto_unbox = TRUE, digits = 10, pretty = TRUE
)
