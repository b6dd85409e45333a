# Cox models with normal priors, by ridge(), and profile limits, by offsets. Run from the root:
#   Rscript tests/reference/priors.R
library(survival)
control <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100)
data <- subset(lung, !is.na(inst) & !is.na(ph.ecog))
numbers <- function(name, values) {
  sprintf('"%s": [%s]', name, paste(sprintf("%.10g", values), collapse = ", "))
}

# age is flat, sex has the prior N(-0.2, 0.15^2), and ph.ecog has N(0, 0.1^2).
fit <- coxph(
  Surv(time, status) ~ age + ridge(sex, theta = 0.15^-2, scale = FALSE) +
    ridge(ph.ecog, theta = 0.1^-2, scale = FALSE) + offset(-0.2 * sex),
  data, control = control
)
mode <- coef(fit) + c(0, -0.2, 0)
at_mode <- coxph(
  Surv(time, status) ~ age + sex + ph.ecog, data, init = mode, control = coxph.control(iter.max = 0)
)

columns <- c("age", "sex", "ph.ecog")
flat <- coxph(Surv(time, status) ~ age + sex + ph.ecog, data, control = control)
deviance <- function(value, k) {
  held <- value * data[[columns[k]]]
  others <- as.matrix(data[columns[-k]])
  2 * (flat$loglik[2] - coxph(Surv(time, status) ~ others + offset(held), data)$loglik[2])
}
limit <- function(k, side) {
  ends <- coef(flat)[k] + side * c(0, 4) * sqrt(vcov(flat)[k, k])
  uniroot(function(value) deviance(value, k) - qchisq(0.95, 1), range(ends), tol = 1e-10)$root
}

entries <- c(
  numbers("mode", mode),
  numbers("se", sqrt(diag(fit$var))),
  numbers("log_likelihood", at_mode$loglik[2]),
  numbers("information", solve(at_mode$var)),
  numbers("profile_lower", sapply(1:3, limit, -1)),
  numbers("profile_upper", sapply(1:3, limit, 1)),
  numbers("likelihood_ratio", sapply(1:3, deviance, value = 0))
)
writeLines(c("{", paste0(" ", entries, c(rep(",", 6), "")), "}"), "tests/reference/priors.json")
