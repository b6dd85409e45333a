# Reference values from R's survival and mice: robust errors, curves, concordance and pooling.
# Run from the top of the repository: Rscript tests/reference/robust.R  (needs jsonlite, mice and mitml)
library(survival)

cgd <- transform(cgd, start = tstart, stop = tstop, time = tstop - tstart)
cgd <- transform(cgd, months = ceiling(time / 30), by_id = 0.7 + id %% 3, by_row = 0.4 + enum / 3)
control <- coxph.control(eps = 1e-11, iter.max = 200)
numbers <- function(x) I(unname(c(x)))

robust <- list()
for (formula in c(
  "Surv(start, stop, status) ~ treat + age + cluster(id)",
  "Surv(months, status) ~ treat + age + cluster(id)",
  "Surv(start, stop, status) ~ treat + age + strata(hos.cat) + cluster(id)",
  "Surv(months, status) ~ treat + offset(age / 50)"
)) {
  for (ties in c("efron", "breslow")) {
    for (weights in c("none", "by_id", "by_row")) {
      cgd$w <- if (weights == "none") 1 else cgd[[weights]]
      fit <- coxph(as.formula(formula), cgd, weights = w, ties = ties, robust = TRUE, control = control)
      robust <- c(robust, list(list(
        formula = formula, ties = ties, weights = weights,
        coef = numbers(coef(fit)), covariance = numbers(vcov(fit))
      )))
    }
  }
}

new <- data.frame(treat = c("placebo", "rIFN-g"), age = c(5, 30))
curves <- list()
for (formula in c("Surv(start, stop, status) ~ treat + age", "Surv(months, status) ~ treat + age")) {
  for (ties in c("efron", "breslow")) {
    times <- if (grepl("months", formula)) c(2, 8) else c(60, 240)
    fit <- coxph(as.formula(formula), cgd, ties = ties, control = control)
    found <- summary(survfit(fit, new, conf.type = "log-log"), times = times)
    curves <- c(curves, list(list(
      formula = formula, ties = ties, times = times,
      estimate = numbers(found$surv), lower = numbers(found$lower), upper = numbers(found$upper)
    )))
  }
}

weighted <- survfit(Surv(time, status) ~ 1, cgd, weights = by_row)
fit <- coxph(Surv(time, status) ~ age + sex, lung[1:150, ], control = control)

# The "imputations" are a plain rule, so that the tests can make the same ones.
filled <- lapply(1:5, function(k) {
  row <- seq_len(nrow(lung))
  transform(lung,
    meal.cal = ifelse(is.na(meal.cal), 300 + (row * k * 137) %% 1400, meal.cal),
    ph.ecog = ifelse(is.na(ph.ecog) | row %% 5 == 0, (row + k) %% 3, pmin(ph.ecog, 2))
  )
})
large <- lapply(filled, function(data) {
  coxph(Surv(time, status) ~ sex + meal.cal + factor(ph.ecog), data, control = control)
})
pooled <- mice::pool(mice::as.mira(large))
small <- lapply(filled, function(data) {
  coxph(Surv(time, status) ~ sex + meal.cal, data, control = control)
})
d1 <- mice::D1(mice::as.mira(large), mice::as.mira(small))$result[1, ]

jsonlite::write_json(
  list(
    versions = sapply(c("survival", "mice"), function(name) as.character(packageVersion(name))),
    robust = robust, curves = curves,
    weighted_kaplan_meier_at_200 = summary(weighted, times = 200)$surv,
    new_concordance = concordance(fit, newdata = lung[-(1:150), ])$concordance,
    pooled = c(
      lapply(pooled$pooled[c("estimate", "t", "df", "fmi")], numbers),
      list(pvalue = summary(pooled)$p.value, d1 = numbers(d1[1:4]))
    )
  ),
  "tests/reference/robust.json", auto_unbox = TRUE, digits = I(10)
)
