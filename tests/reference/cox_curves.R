# Reference values from R's survival for what follows from a Cox fit: restricted means, quantiles,
# standardised curves, residuals and the test of proportional hazards.
# Run from the top of the repository: Rscript tests/reference/cox_curves.R  (needs jsonlite)
library(survival)

# tests/results/test_cox_curves.py makes the same rows.
patients <- na.omit(lung[c("time", "status", "age", "sex", "ph.ecog", "inst")])
patients <- transform(
  patients, status = status - 1, month = ceiling(time / 30), w = 1 + age %% 3 / 2,
  entry = floor(time * (age %% 4) / 8)
)
people <- data.frame(age = c(55, 70), sex = c(2, 1), ph.ecog = c(0, 2))
control <- coxph.control(eps = 1e-11, iter.max = 200)
numbers <- function(x) I(unname(c(x)))

models <- list(
  efron = list("Surv(month, status) ~ age + sex + ph.ecog", "efron", 12),
  breslow = list("Surv(month, status) ~ age + sex + ph.ecog", "breslow", 12),
  strata = list("Surv(time, status) ~ age + factor(pmin(ph.ecog, 2)) + strata(sex)", "efron", 365),
  entry = list("Surv(entry, time, status) ~ age + sex + ph.ecog", "efron", 365)
)

describe <- function(formula, ties, horizon) {
  fit <- coxph(as.formula(formula), patients, ties = ties, control = control, model = TRUE)
  curves <- function(rows, ...) survfit(fit, rows, conf.type = "log-log", ...)
  mean_time <- function(curve) summary(curve, rmean = horizon)$table[, "rmean"]
  standardised <- lapply(c(0, 2), function(score) {
    all <- curves(transform(patients, ph.ecog = score), se.fit = FALSE)
    c(mean(summary(all, times = horizon)$surv), mean(mean_time(all)))
  })
  quantiles <- lapply(1:2, function(k) quantile(curves(people[k, ]), c(0.25, 0.5, 0.9)))
  schoenfeld <- residuals(fit, "schoenfeld")
  list(
    formula = formula, ties = ties, horizon = horizon,
    rmst = numbers(mean_time(curves(people))),
    quantiles = lapply(
      c(estimate = "quantile", lower = "lower", upper = "upper"),
      function(name) numbers(sapply(quantiles, `[[`, name))
    ),
    standardised_survival = numbers(sapply(standardised, `[`, 1)),
    standardised_rmst = numbers(sapply(standardised, `[`, 2)),
    martingale = numbers(head(residuals(fit, "martingale"), 30)),
    deviance = numbers(head(residuals(fit, "deviance"), 30)),
    schoenfeld_squares = numbers(colSums(schoenfeld^2)),
    schoenfeld_by_time = numbers(colSums(schoenfeld * as.numeric(rownames(schoenfeld)))),
    zph = lapply(as.data.frame(cox.zph(fit)$table), numbers)
  )
}

results <- lapply(models, function(model) do.call(describe, model))

# The variance is the one that maximises the likelihood, as survival.R finds it.
variance <- jsonlite::read_json("tests/reference/survival.json")$cox_gamma$kidney$efron$frailty_variance
with_frailty <- coxph(
  Surv(time, status) ~ age + sex + frailty(id, theta = variance, sparse = TRUE), kidney,
  control = control
)
results$frailty <- list(
  martingale = numbers(head(residuals(with_frailty, "martingale"), 30)),
  zph = numbers(cox.zph(with_frailty)$table[, "chisq"])
)

jsonlite::write_json(
  c(list(version = as.character(packageVersion("survival"))), results),
  "tests/reference/cox_curves.json", digits = 9, auto_unbox = TRUE, na = "null"
)
