# R's figures for the real data of benchmarks/indices.py, which runs this script:
#
#     Rscript benchmarks/indices.R TEST_DATA OUT.json
#
# It needs mirt, TAM, polycor and jsonlite.
suppressMessages({library(mirt); library(TAM)})
folder <- commandArgs(TRUE)[1]
read <- function(path) read.csv(file.path(folder, path), check.names = FALSE)

overall <- function(fit, ...) {
  found <- unlist(M2(fit, type = "C2", ...))
  names(found) <- c("chi_squared", "df", "p_value", "rmsea", "rmsea_lower", "rmsea_upper",
                    "srmsr", "tli", "cfi")
  loadings <- summary(fit, verbose = FALSE, rotate = "none")$rotF
  c(as.list(found), list(loading = unname(unclass(loadings)),
                         items = unname(coef(fit, simplify = TRUE)$items)))
}
fitted <- function(answers, model = 1, ...) mirt(answers, model, verbose = FALSE, TOL = 1e-5, ...)

# On the total score, the item's included. Graded items: Mantel's test, and the SMD over the SD.
mantel_haenszel <- function(answers, focal) {
  total <- rowSums(answers)
  kept <- total %in% intersect(total[focal], total[!focal])
  rows <- lapply(answers, function(y) {
    if (max(y) == 1) {
      test <- mantelhaen.test(table(focal[kept], 1 - y[kept], total[kept]))
      se <- diff(log(test$conf.int)) / (2 * qnorm(0.975))
      return(data.frame(mh_delta = -2.35 * log(test$estimate), mh_se = 2.35 * se,
                        mh_p_value = test$p.value))
    }
    by_total <- sapply(split(data.frame(y, focal)[kept, ], total[kept]), function(s) with(s, c(
      n = sum(focal), gap = mean(y[focal]) - mean(y[!focal]), excess = sum(y[focal] - mean(y)),
      variance = var(y) * sum(focal) * sum(!focal) / length(y))))
    chi_squared <- sum(by_total["excess", ])^2 / sum(by_total["variance", ])
    data.frame(mh_smd = weighted.mean(by_total["gap", ], by_total["n", ]) / sigma(lm(y ~ focal)),
               mh_p_value = pchisq(chi_squared, 1, lower.tail = FALSE))
  })
  as.list(do.call(rbind, rows))
}

classical <- function(answers) {
  rest <- rowSums(answers) - answers
  list(alpha = itemstats(answers)$overall$alpha,
       biserial = unname(mapply(polycor::polyserial, rest, answers)))
}

mean_squares <- function(fit) {
  found <- msq.itemfit(fit)$itemfit
  list(infit = found$Infit, outfit = found$Outfit, tam_slope = unname(fit$B[, 2, 1]),
       tam_steps = unname(-fit$AXsi[, -1, drop = FALSE]), tam_sd = sqrt(fit$variance[1]))
}

verbal <- read("survey/verbal-aggression/responses.csv")
graded <- read("survey/verbal-aggression/responses_graded.csv")[2:25]
exam <- read("survey/mathexam14w/responses.csv")
solved <- exam[read("survey/mathexam14w/dif.csv")$item]
icar <- na.omit(read("reference/icar/responses.csv")[-1])
enem <- read("real/enem2019/CH.csv.gz")
enem <- na.omit(enem[grepl("^[0-9]", names(enem))])[1:10000, ]
domain <- match(sub("[.].*", "", names(icar)), c("reason", "letter", "matrix", "rotate"))
quiet <- list(progress = FALSE, nodes = seq(-6, 6, len = 61))  # Its 21 nodes are too few.

found <- list(
  exam = c(overall(fitted(solved)), classical(solved), mantel_haenszel(solved, exam$group == 2)),
  rasch = c(overall(fitted(solved, itemtype = "Rasch")),
            mean_squares(tam.mml(solved, control = quiet))),
  verbal = c(overall(fitted(verbal[2:25])), mantel_haenszel(verbal[2:25], verbal$male == 1)),
  graded = c(overall(fitted(graded)), classical(graded), mantel_haenszel(graded, verbal$male == 1)),
  partial = c(overall(fitted(graded, itemtype = "gpcm")),
              mean_squares(tam.mml.2pl(graded, irtmodel = "GPCM", control = quiet))),
  bifactor = overall(bfactor(icar, domain, verbose = FALSE), QMC = TRUE, quadpts = 20000),
  enem = c(overall(fitted(enem, itemtype = "3PL")), classical(enem))
)
jsonlite::write_json(found, commandArgs(TRUE)[2], auto_unbox = TRUE, digits = I(6))
