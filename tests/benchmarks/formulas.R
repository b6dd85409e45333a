# R's reading of each formula: Rscript formulas.R data.csv cases.json answers.json
# formulas.py writes the first two files, and says what the answers hold.
suppressMessages({library(survival); library(splines); library(jsonlite)})
files <- commandArgs(TRUE)
data <- read.csv(files[1], na.strings = "", check.names = FALSE)
data$stage <- factor(data$stage, c("low", "mid", "high"))
probes <- cbind(sin(seq_len(nrow(data))^2), cos(seq_len(nrow(data))^2 * 3))

describe <- function(frame, columns) {
  rows <- as.integer(rownames(frame))
  stratum <- do.call(paste, c(list(rep("", length(rows))), frame[grep("^strata", names(frame))]))
  columns <- cbind(columns, outer(stratum, unique(stratum), "=="))
  columns <- columns[, apply(abs(columns), 2, max) > 1e-12, drop = FALSE]
  parts <- svd(sweep(columns, 2, sqrt(colSums(columns^2)), "/"))
  basis <- parts$u[, parts$d > 1e-9, drop = FALSE]
  offset <- model.offset(frame)
  c(length(rows), sum(probes[rows, 1]),
    sum(probes[rows, 1] * model.response(frame)[, "status"]), sum(probes[rows, 1] * offset),
    ncol(basis), colSums(crossprod(basis, probes[rows, ])^2))
}

frame_of <- function(formula, rows, subset = NULL) {
  frame <- eval(bquote(model.frame(formula, rows, subset = .(subset), drop.unused.levels = TRUE)))
  attr(attr(frame, "terms"), "intercept") <- 1  # as coxph does
  frame
}

as_r <- function(formula, subset) {
  frame <- frame_of(formula, data, subset)
  describe(frame, model.matrix(attr(frame, "terms"), frame))
}

unbracketed <- function(e) {
  if (!is.call(e)) return(e)
  if (identical(e[[1]], quote(`(`))) unbracketed(e[[2]]) else as.call(lapply(e, unbracketed))
}

# R again, under the five rules of "What differs" in docs/from-r.md that change rows or columns.
as_listed <- function(formula, subset) {
  formula[[3]] <- unbracketed(formula[[3]])  # 1. I(x) and I((x)) are one variable.
  whole <- terms(formula)
  variables <- as.list(attr(whole, "variables"))[-1]
  factors <- attr(whole, "factors")
  used <- if (length(factors)) which(rowSums(factors) > 0)
  used <- sort(unique(c(1, used, attr(whole, "offset"))))  # 2. Subtracted variables drop no rows.
  sum_of <- Reduce(function(a, b) call("+", a, b), variables[used[-1]], 1)
  short <- as.formula(call("~", quote(outcome), sum_of))
  data$outcome <- eval(formula[[2]], data)
  rows <- if (is.null(subset)) data else data[which(eval(subset, data)), ]
  repeat {  # 3. Statistics are of the rows used.
    frame <- frame_of(short, rows)
    if (nrow(frame) == nrow(rows)) break
    rows <- rows[rownames(frame), ]
  }
  coded <- lapply(frame, function(x) {  # 4. Truth values are numbers.
    if (is.factor(x) || is.character(x)) outer(as.character(x), unique(as.character(x)), "==") else x
  })
  columns <- matrix(1, nrow(frame))
  for (term in seq_along(attr(whole, "term.labels"))) {  # 5. A term has all its cells.
    product <- matrix(1, nrow(frame))
    for (x in coded[match(which(factors[, term] > 0), used)]) {
      x <- matrix(as.numeric(x), nrow(frame))
      product <- do.call(cbind, lapply(seq_len(ncol(x)), function(k) product * x[, k]))
    }
    columns <- cbind(columns, product)
  }
  describe(frame, columns)
}

answers <- lapply(read_json(files[2]), function(case) {
  lapply(list(as_r, as_listed), function(reading) tryCatch(
    suppressWarnings(reading(as.formula(case[[1]]), if (!is.null(case[[2]])) str2lang(case[[2]]))),
    error = function(error) numeric()
  ))
})
write_json(answers, files[3], digits = 9)
