# Writes aalen_johansen.json: a reversible model with ties, delayed entry and weights.
# Run from the repository's root: Rscript tests/reference/aalen_johansen.R
library(survival)
set.seed(1)
stays <- list()
for (id in 1:80) {
  time <- sample(c(0, 0, 1, 3), 1)
  state <- if (time > 0) sample(c("well", "ill"), 1) else "well"
  end <- time + sample(4:14, 1)
  repeat {
    stop <- min(time + sample(1:7, 1), end)
    to <- if (stop == end) "censor" else sample(c(setdiff(c("well", "ill"), state), "dead"), 1)
    stays[[length(stays) + 1]] <- data.frame(
      id, start = time, stop, from = state, to, arm = id %% 2, w = 1 + id %% 3
    )
    if (to %in% c("censor", "dead")) break
    time <- stop
    state <- to
  }
}
d <- do.call(rbind, stays)
states <- c("well", "ill", "dead")
d$to <- factor(d$to, c("censor", states))
d$from <- factor(d$from, states)
times <- c(1, 2.5, 5, 9)

read <- function(fit) {
  s <- summary(fit, times)
  k <- match(states, fit$states)
  list(estimate = c(s$pstate[, k]), error = c(s$std.err[, k]))
}
form <- Surv(start, stop, to) ~ 1
copies <- d[rep(seq_len(nrow(d)), d$w), ]
copies$id <- copies$id + 100 * sequence(d$w)
found <- list(
  data = d,
  times = times,
  plain = read(survfit(form, d, id = id, istate = from)),
  arm = read(survfit(form, d[d$arm == 1, ], id = id, istate = from)),
  frequencies = read(survfit(form, copies, id = id, istate = from)),
  sampled = read(survfit(form, d, id = id, istate = from, weights = w))
)
jsonlite::write_json(found, "tests/reference/aalen_johansen.json", digits = 10, dataframe = "columns")
