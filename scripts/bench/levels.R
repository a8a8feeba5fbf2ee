# One peer's fit of a CSV file. Arguments: sfn or fixest, the file, and a formula.
# Each repeat prints its seconds and its loss. The model matrix that sfn needs is not timed.
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[2])
formula <- as.formula(arguments[3])
if (arguments[1] == "sfn") {
  suppressMessages({library(quantreg); library(Matrix)})
  x <- as(sparse.model.matrix(formula, table), "RsparseMatrix")
  x <- new("matrix.csr", ra = x@x, ja = x@j + 1L, ia = x@p + 1L, dimension = dim(x))
  fit <- function() sum(abs(rq.fit.sfn(x, table[[all.vars(formula)[1]]], 0.5)$residuals)) / 2
} else {
  fixest::setFixest_nthreads(0)
  fit <- function() sum(resid(fixest::feols(formula, table, fixef.rm = "none"))^2)
}
total <- 0
for (turn in 1:3) {
  began <- Sys.time()
  loss <- suppressWarnings(suppressMessages(fit()))
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  cat(seconds, sprintf("%.17g", loss), "\n")
  total <- total + seconds
  if (total > 20) break
}
