# Warm's estimates in R for every kind of item, which tests/scoring/test_methods.py holds as data.
#
#     Rscript benchmarks/wle.R > tests/scoring/wle.json
#
# TAM has the 2PL and partial credit. mirt weighs the likelihood by the root of the information,
# which is Warm's weight for those and for logistic graded items, but not with guessing. So
# "equation" solves Warm's equation for every kind: on mirt's curves, or on pnorm for the probit.

suppressMessages({library(mirt); library(TAM)})
set.seed(1)
kinds <- list(
  "2PL" = rep("2PL", 8), "partial credit" = rep("gpcm", 5), "3PL" = rep("3PL", 12),
  "graded" = rep("graded", 5), "mixed" = rep(c("2PL", "3PL", "graded", "gpcm"), 2),
  "probit" = rep("2PL", 8), "probit guessing" = rep("3PL", 12), "probit graded" = rep("graded", 5)
)

draw_item <- function(type, probit) {
  a <- round(runif(1, 0.7, 2.6) / ifelse(probit, 1.7, 1), 2)
  cuts <- round(a * rnorm(switch(type, graded = 3, gpcm = 3, 1)), 2)
  if (type == "graded") cuts <- sort(cuts) + c(-0.1, 0, 0.1)
  list(type = type, a = a, cuts = cuts, c = ifelse(type == "3PL", round(runif(1, 0.1, 0.3), 2), 0))
}

as_mirt <- function(items) {
  counts <- sapply(items, function(item) length(item$cuts) + 1)
  answers <- data.frame(sapply(counts, function(k) rep(seq_len(k) - 1, length.out = 12)))
  types <- sapply(items, `[[`, "type")
  values <- mirt(answers, 1, types, pars = "values")
  for (i in seq_along(items)) {
    item <- items[[i]]
    d <- switch(item$type, gpcm = -cumsum(item$cuts), -item$cuts)
    names(d) <- if (length(d) == 1) "d" else paste0("d", seq_along(d))
    given <- c(a1 = item$a, g = item$c, d)
    own <- values$item == names(answers)[i] & values$name %in% names(given)
    values$value[own] <- given[values$name[own]]
  }
  values$est <- FALSE
  mirt(answers, 1, types, pars = values, TOL = NaN, verbose = FALSE)
}

probit_curves <- function(item, theta) {
  at_least <- cbind(1, item$c + (1 - item$c) * pnorm(outer(item$a * theta, item$cuts, "-")), 0)
  at_least[, -ncol(at_least), drop = FALSE] - at_least[, -1, drop = FALSE]
}

by_equation <- function(curves, sheet) {
  theta <- seq(-5, 5, by = 0.001)
  score <- information <- bias <- 0
  for (i in which(!is.na(sheet))) {
    p <- pmax(curves(i, theta), 1e-300)
    below <- curves(i, theta - 1e-3)
    above <- curves(i, theta + 1e-3)
    first <- (above - below) / 2e-3
    second <- (above - 2 * p + below) / 1e-6
    p <- pmax(p, 1e-14)
    score <- score + (first / p)[, sheet[i] + 1]
    information <- information + rowSums(first^2 / p)
    bias <- bias + rowSums(first * second / p)
  }
  gradient <- score + bias / (2 * information)
  near <- which.max(cumsum(gradient)) + 0:1
  root <- approx(gradient[near], theta[near], 0)$y
  c(root, approx(theta, information, root)$y^-0.5)
}

by_tam <- function(items, sheets) {
  count <- length(items[[1]]$cuts)
  B <- array(t(sapply(items, function(item) item$a * 0:count)), c(length(items), count + 1, 1))
  AXsi <- t(sapply(items, function(item) c(0, -cumsum(item$cuts))))
  found <- tam.mml.wle2(list(resp = sheets, B = B, AXsi = AXsi), convM = 1e-7, Msteps = 200, progress = FALSE)
  cbind(found$theta, found$error)
}

cases <- lapply(setNames(nm = names(kinds)), function(name) {
  probit <- startsWith(name, "probit")
  items <- lapply(kinds[[name]], draw_item, probit)
  model <- as_mirt(items)
  curves <- function(i, theta) {
    if (probit) probit_curves(items[[i]], theta) else probtrace(extract.item(model, i), matrix(theta))
  }
  answer <- function(i, theta) sample(length(items[[i]]$cuts) + 1, 1, prob = curves(i, theta)) - 1
  sheets <- t(sapply(seq(-2, 2, length.out = 10), function(theta) sapply(seq_along(items), answer, theta)))
  sheets[1, ] <- 0
  sheets[10, ] <- sapply(items, function(item) length(item$cuts))
  sheets[c(4, 7), c(1, 3)] <- NA
  colnames(sheets) <- paste0("X", seq_along(items))
  found <- list(equation = t(apply(sheets, 1, by_equation, curves = curves)))
  if (name %in% c("2PL", "partial credit")) found$TAM <- by_tam(items, sheets)
  if (!probit) found$mirt <- unname(fscores(model, method = "WLE", response.pattern = sheets)[, 1])
  list(link = ifelse(probit, "probit", "logit"), items = items, sheets = unname(sheets), found = found)
})
lines <- sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = 5, na = "null")
cat("{\n", paste0('"', names(lines), '": ', lines, collapse = ",\n"), "\n}\n", sep = "")
