# Observed and expected deaths at each institution of the lung data, from coxph without a frailty.
# Run from the top of the repository: Rscript tests/reference/centres.R  (needs jsonlite)
library(survival)

data <- subset(lung, !is.na(inst))
fit <- coxph(Surv(time, status) ~ age + sex, data, control = coxph.control(eps = 1e-11))
observed <- tapply(data$status == 2, data$inst, sum)
expected <- tapply(predict(fit, type = "expected"), data$inst, sum)
limits <- mapply(function(o, e) poisson.test(o, e)$conf.int, observed, expected)
table <- data.frame(
  inst = as.numeric(names(observed)), observed, expected, ratio = observed / expected,
  lower = limits[1, ], upper = limits[2, ], row.names = NULL
)
jsonlite::write_json(
  table, "tests/reference/centres.json", dataframe = "columns", digits = 10, pretty = TRUE
)
