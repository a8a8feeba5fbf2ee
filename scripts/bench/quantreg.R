# Fits by quantreg or conquer, with the arguments and the output of quantile_peers.py.
arguments <- commandArgs(trailingOnly = TRUE)
method <- sub("quantreg ", "", arguments[1])
suppressMessages(library(if (method == "conquer") "conquer" else "quantreg", character.only = TRUE))
width <- as.integer(arguments[3])
tau <- as.numeric(strsplit(arguments[5], ",")[[1]])
table <- matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), ncol = width, byrow = TRUE)
x <- if (method == "conquer") table[, -width] else cbind(1, table[, -width])
y <- table[, width]
rm(table)
fit <- switch(method,
  conquer = function() conquer(x, y, tau)$coeff,
  pfnb = function() rq.fit.pfnb(x, y, tau)$coefficients,
  ppro = function() rq.fit.ppro(x, y, tau)$coefficients,
  function() rq.fit(x, y, tau = tau, method = method)$coefficients
)
set.seed(1)
total <- 0
for (turn in 1:9) {
  began <- Sys.time()
  coefficients <- suppressWarnings(fit())
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  cat(seconds, sprintf("%.17g", coefficients), "\n")
  total <- total + seconds
  if (total > 4) break
}
