# Cause-specific, transition-specific and Fine-Gray models. Run from the root:
#   Rscript tests/reference/states.R
library(survival)
library(cmprsk)
entry <- function(name, coef, variance) {
  numbers <- function(values) paste(sprintf("%.8g", values), collapse = ", ")
  sprintf('"%s": {"coef": [%s], "se": [%s]}', name, numbers(coef), numbers(sqrt(diag(variance))))
}
of_cox <- function(name, fit) entry(name, coef(fit), vcov(fit))

mgus <- within(mgus2, {
  time <- ifelse(pstat == 1, ptime, futime)
  status <- factor(ifelse(pstat == 1, 1, 2 * death), 0:2, c("censored", "progression", "death"))
  centre <- id %% 40
})
gray <- with(mgus, crr(time, status, cbind(age, sex == "M"), failcode = "progression",
                       cencode = "censored"))
weighted_cox <- function(formula, data, unit) {
  rows <- finegray(formula, data, etype = "progression", id = id)
  coxph(Surv(fgstart, fgstop, fgstatus) ~ age + sex, rows, weights = fgwt, cluster = rows[[unit]],
        ties = "breslow")
}
late <- subset(transform(mgus, entry = 10 * (id %% 3) + 0.5 * (id %% 3 > 0)), time > entry)

relapse <- subset(colon, etype == 1)
death <- subset(colon, etype == 2)
ill <- relapse$status == 1 & !(death$status == 1 & relapse$time == death$time)
well <- transform(death, stop = ifelse(ill, relapse$time, time), ill = ill, dead = status & !ill)
after <- subset(transform(death, start = relapse$time), ill & time > start)

entries <- c(
  of_cox("progression", coxph(Surv(time, status == "progression") ~ age + sex, mgus)),
  of_cox("death", coxph(Surv(time, status == "death") ~ age + sex, mgus)),
  entry("crr", gray$coef, gray$var),
  of_cox("finegray", weighted_cox(Surv(time, status) ~ age + sex + id, mgus, "id")),
  of_cox("finegray by centre", weighted_cox(Surv(time, status) ~ age + sex + centre, mgus, "centre")),
  of_cox("finegray with late entry", weighted_cox(Surv(entry, time, status) ~ age + sex + id, late, "id")),
  of_cox("well -> ill", coxph(Surv(stop, ill) ~ rx + node4, well)),
  of_cox("well -> dead", coxph(Surv(stop, dead) ~ rx + node4, well)),
  of_cox("ill -> dead", coxph(Surv(start, time, status) ~ rx + node4, after)),
  of_cox("ill -> dead, gap", coxph(Surv(time - start, status) ~ rx + node4, after)),
  of_cox("well -> ill, robust", coxph(Surv(stop, ill) ~ rx + node4, well, cluster = id %% 40)),
  of_cox("ill -> dead, robust", coxph(Surv(start, time, status) ~ rx + node4, after, cluster = id %% 40))
)
writeLines(c("{", paste0(" ", entries, c(rep(",", length(entries) - 1), "")), "}"),
           "tests/reference/states.json")
