# Prints mirt's summed-score EAPs, which tests/results/test_tables.py holds as data.
#
#     Rscript benchmarks/conversion.R
#
# The items are fixed: a 3PL, a 2PL, a graded one and one with generalised partial credit.

suppressMessages(library(mirt))
items <- data.frame(
  a1 = c(1.8, 0.9, 1.4, 1.1),
  d = c(-0.9, 0.45, NA, NA),
  g = c(0.2, 0, NA, NA),
  u = c(1, 1, NA, NA),
  d0 = c(NA, NA, NA, 0),
  d1 = c(NA, NA, 1.4, -0.55),
  d2 = c(NA, NA, -0.28, 0),
  d3 = c(NA, NA, -2.1, NA)
)
types <- c("3PL", "2PL", "graded", "gpcm")
answers <- expand.grid(q1 = 0:1, q2 = 0:1, q3 = 0:3, q4 = 0:2)
values <- mirt(answers, 1, types, pars = "values")
for (name in names(items)) {
  for (i in which(!is.na(items[[name]]))) {
    values$value[values$item == names(answers)[i] & values$name == name] <- items[[name]][i]
  }
}
values$est <- FALSE
model <- mirt(answers, 1, types, pars = values, TOL = NaN)
print(coef(model, IRTpars = TRUE, simplify = TRUE)$items)
table <- fscores(model, method = "EAPsum", full.scores = FALSE, quadpts = 201, theta_lim = c(-8, 8),
                 verbose = FALSE)
cat("mirt", format(packageVersion("mirt")), "\n")
print(round(as.data.frame(table)[, 1:3], 5))
