# quantreg's median fits, with the arguments and the output of quantile_peers.py.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
method <- sub("quantreg ", "", arguments[1])
width <- as.integer(arguments[3])
table <- matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), ncol = width, byrow = TRUE)
x <- cbind(1, table[, -width])
y <- table[, width]
rm(table)
set.seed(1)
total <- 0
for (turn in 1:5) {
  began <- Sys.time()
  fit <- suppressWarnings(rq.fit(x, y, tau = 0.5, method = method))
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  cat(seconds, sprintf("%.17g", fit$coefficients), "\n")
  total <- total + seconds
  if (total > 4) break
}
