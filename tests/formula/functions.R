# R's columns for every function that a formula shares with R, with each argument by position and
# by name. From this folder: Rscript functions.R, which writes functions.json.
suppressMessages({library(survival); library(splines); library(jsonlite)})

rows <- 1:24
data <- data.frame(
  time = (rows * 7) %% 24 + 1,
  status = as.numeric(rows %% 8 != 0),
  x = c(39, 82, 56, 63, 69, 44, 50, 60, 71, 75, 58, 47, 66, 53, 78, 61, 56, 70, 42, 64, 82, 49, 73, 59),
  z = c(0.15, 0.25, 0.35, 0.45, 0.65, 1.15, 2.675, 1.005, 0.5, 1.5, 2.5, 0.285,
        -0.15, -2.5, 0.125, 5.015, 1.45, 2.345, -1.15, 0.05, 3.35, 0.575, 4.445, 0.85),
  gaps = ifelse(rows %% 5 == 0, NA, (rows * 11) %% 13),
  f = c("a", "b", "c")[(rows * 2) %/% 3 %% 3 + 1],
  sex = rows %/% 2 %% 2 + 1,
  stage = rows %/% 3 %% 3 + 1
)
new <- transform(data[1:5, ], x = c(38, 39, 60.5, 82, 83))

columns <- c(
  "factor(stage)", "as.factor(stage)", "factor(x = stage, levels = c(3, 1, 2))",
  "factor(stage, c(2, 3, 1))", "factor(stage, 1:3, c('lo', 'hi', 'hi'))",
  "factor(stage, labels = c('p', 'q', 'r'))", "factor(stage, labels = 'L')",
  "factor(stage, ordered = FALSE)",
  "relevel(factor(f), 'b')", "relevel(factor(f), ref = 3)", "relevel(x = factor(stage), ref = '2')",
  "relevel(cut(x, c(0, 50, 65, Inf)), '(50,65]')",
  "interaction(f, sex)", "interaction(f, sex, drop = TRUE, sep = '_')",
  "interaction(f, sex, lex.order = TRUE)",
  "cut(x, c(0, 56, 69, Inf))", "cut(x, breaks = c(Inf, 56, 0), labels = c('young', 'old'))",
  "cut(x, c(0, 56, 69, 99), FALSE)", "cut(x, c(39, 56, 69, 82), NULL, TRUE)",
  "cut(x, c(39, 56, 82), NULL, FALSE, include.lowest = TRUE)",
  "cut(x, c(0, 56, 69, 99), NULL, FALSE, FALSE)",
  "cut(x, quantile(x), include.lowest = TRUE)",
  "cut(x, quantile(x), include.lowest = TRUE, right = FALSE)",
  "cut(x, c(39, 60, 82), FALSE, TRUE, FALSE)",
  "cut(x, c(39, 60, 82), c('young', 'old'), TRUE, FALSE)",
  "cut(z, c(-3, 0.12345, 1.23456, 6))", "cut(z, c(-3, 0.12345, 1.23456, 6), dig.lab = 2)",
  "cut(z, c(-3, 0.12345, 1.23456, 6), NULL, FALSE, TRUE, 5, FALSE)",
  "cut(x + 950, c(0, 1000, 1004, 2000), ordered_result = FALSE)",
  "C(factor(f))", "C(factor(f), contr.treatment)", "C(factor(f), contr = contr.sum)",
  "C(factor(f), 'contr.sum')", "C(factor(f), 'contr.treatment', base = 2)", "C(factor(f), poly)",
  "C(factor(f), sum)", "C(factor(f), contr = helmert)", "C(factor(f), SAS)",
  "C(factor(f), treatment, base = 2)", "C(factor(f), contr.treatment, 2)",
  "C(factor(f), contr.poly, how.many = 2)", "round(z, stage - 1)", "round(x, 1 - sex)",
  "C(factor(f), base = 2)", "C(factor(f), contr.treatment, base = 3)",
  "C(factor(f), contr.treatment(3))", "C(factor(f), contr.treatment(n = 3, base = 2))",
  "C(factor(stage - 1), contr.treatment(3, 2))", "C(factor(stage), contr.treatment(3, base = 2))",
  "C(factor(f), contr.treatment(3, 3, TRUE, FALSE))",
  "C(factor(f), contr.treatment(c('a', 'b', 'c'), base = 2))",
  "C(factor(f), contr.SAS)", "C(factor(stage), contr.SAS(3))", "C(factor(f), contr.SAS(3, TRUE))",
  "C(factor(f), contr.sum)", "C(factor(f), contr.sum(3))",
  "C(factor(f), contr.sum(3, contrasts = TRUE, sparse = FALSE))",
  "C(factor(f), contr.helmert)", "C(factor(f), contr.helmert(3))",
  "C(factor(f), contr.poly)", "C(factor(f), contr.poly(3))",
  "C(factor(f), contr.poly(3, c(1, 2, 5)))",
  "C(factor(f), contr.poly(n = 3, scores = c(0, 1, 9)))",
  "ifelse(x > 60, z, 0)", "ifelse(no = z, yes = 1, test = x > 60)", "is.na(x = gaps)",
  "as.numeric(x > 60)", "as.integer(z)", "I(x %/% 7)", "I(z %% 1)", "I(x %in% c(56, 82))",
  "log(x)", "log(x, 2)", "log(base = 10, x = x)", "log2(x)", "log10(x)", "log1p(x)", "exp(z)",
  "sqrt(x)", "abs(x = z)", "floor(z)", "ceiling(z)", "sin(z)", "cos(z)",
  "round(z)", "round(z, 1)", "round(z, digits = 2)", "round(z, 1.6)", "round(z, 20)",
  "round(x * 5, -1)", "round(digits = -2, x = x * 25)",
  "pmin(x, 60)", "pmax(z, 0, stage)", "pmin(gaps, 5, na.rm = TRUE)", "pmax(gaps, 5, na.rm = FALSE)",
  "I(x - mean(x))", "I(x - mean(z, 0.2))", "I(x - mean(z, trim = 0.1, na.rm = TRUE))",
  "I(x - mean(z, 0.5, TRUE))", "I(x - median(z))", "I(x - median(z, TRUE))",
  "I(x / sd(z))", "I(x / sd(z, TRUE))", "I(x / sd(x = z, na.rm = TRUE))",
  "I(x - min(z))", "I(x - max(z, na.rm = TRUE))", "I(x - max(range(z, stage, na.rm = TRUE)))",
  "I(x - quantile(z, 0.3))", "I(x - quantile(probs = 0.3, x = z, na.rm = TRUE, names = FALSE))",
  sprintf("I(x - quantile(z, %s, TRUE, FALSE, %d))", rep(c(0.25, 0.3), 7), rep(c(1:2, 4:6, 8:9), each = 2)),
  "I(x - quantile(z, 0.3, type = 6))",
  "scale(x)", "scale(x, FALSE)", "scale(x, TRUE, FALSE)", "scale(x, 60, 10)",
  "scale(x, scale = 10, center = FALSE)",
  "poly(x, 3)", "poly(x, degree = 2)", "poly(z, 2, raw = TRUE)"
)

# These are also predicted for new data, a little beyond the fitted range.
bases <- c(
  "bs(x)", "bs(x, 4)", "bs(x, df = 5, degree = 2)", "bs(x, NULL, c(65, 55), 1)",
  "bs(x, knots = 60, intercept = FALSE, Boundary.knots = c(30, 90))",
  "bs(x, 5, NULL, 3, FALSE, c(39.5, 81))", "bs(x, 4, Boundary.knots = range(x))",
  "ns(x)", "ns(x, 3)", "ns(x, NULL, c(65, 55))", "ns(x, 3, NULL, FALSE, c(45, 75))",
  "ns(x, knots = 60, Boundary.knots = c(45, 75))", "poly(x, 2)", "scale(x)"
)

# formulaic or pandas reads these otherwise, so they come with a warning.
ambiguous <- c(
  "C(factor(sex), contr.treatment(2))", "C(factor(stage), contr.treatment(3))",
  "C(factor(stage + 1), contr.SAS(3))", "C(factor(f), contr.helmert(3, TRUE))",
  "C(factor(f), contr.poly(c(1, 2, 5)))", "cut(x, c(0, 56, 69, 99), NULL, FALSE)"
)

# R corrects these, with a warning.
corrected <- c("bs(x, df = 2)", "bs(x, 1, degree = 2)")

# With its own intercept a basis has one column too many, so only the span can be compared.
spans <- c("bs(x, 5, intercept = TRUE)", "ns(x, 4, NULL, TRUE)", "ns(x, df = 3, intercept = TRUE)")

describe <- function(term, predict = FALSE) {
  frame <- model.frame(as.formula(paste("~", term)), data)
  model <- attr(frame, "terms")
  found <- list(matrix = unname(model.matrix(model, frame)[, -1, drop = FALSE]))
  if (grepl("^(cut|factor|interaction)", term)) found$levels <- levels(frame[[1]])
  if (predict) found$new <- unname(model.matrix(model, new)[, -1, drop = FALSE])
  found
}

each <- function(terms, ...) suppressWarnings(sapply(terms, describe, ..., simplify = FALSE))
answers <- list(
  data = as.list(data), new = as.list(new), columns = each(columns), bases = each(bases, TRUE),
  ambiguous = each(ambiguous), corrected = each(corrected), spans = each(spans)
)
write_json(answers, "functions.json", digits = I(10), na = "null")
