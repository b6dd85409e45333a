# Reference values from R's survival for times that are tied but for round-off.
# Run from the top of the repository: Rscript tests/reference/near_ties.R  (needs jsonlite)
library(survival)

# A few days, as a difference of decimal years. tests/test_near_ties.py makes the same rows.
row <- 1:200
origin <- 2000 + (row * 37) %% 101 * 0.731
in_years <- function(days) (origin + days / 365.25) - origin
x <- row %% 2
days <- 1 + ((row * 7) %% 17) %/% (1 + x)
data <- data.frame(
  x = x, z = (row * 13) %% 11, id = row %% 25, status = as.integer(row %% 5 > 0),
  start = in_years((row %% 3) * days %/% 3), stop = in_years(days)
)
control <- coxph.control(eps = 1e-11, iter.max = 200)
numbers <- function(x) I(unname(c(x)))

results <- list()
for (response in c("Surv(stop, status)", "Surv(start, stop, status)")) {
  for (ties in c("breslow", "efron")) {
    fit <- coxph(as.formula(paste(response, "~ x + z")), data, ties = ties, control = control)
    results[[response]][[ties]] <- list(
      coef = numbers(coef(fit)), se = numbers(sqrt(diag(vcov(fit)))),
      concordance = concordance(fit)$concordance
    )
  }
  curve <- survfit(as.formula(paste(response, "~ 1")), data)
  results[[response]]$kaplan_meier <- numbers(curve$surv[curve$n.event > 0])
}
jsonlite::write_json(
  c(list(version = as.character(packageVersion("survival"))), results),
  "tests/reference/near_ties.json", digits = 10, auto_unbox = TRUE, pretty = TRUE
)
