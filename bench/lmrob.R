# Times robustbase's lmrob on raw doubles. Prints the seconds, then the slopes.
args <- commandArgs(trailingOnly = TRUE)
n <- as.integer(args[2])
p <- as.integer(args[3])
repeats <- as.integer(args[4])
read <- function(name, count) readBin(file.path(args[1], name), "double", count)
X <- matrix(read("X.bin", n * p), n, p, byrow = TRUE)
y <- read("y.bin", n)

suppressMessages(library(robustbase))
set.seed(0)
invisible(lmrob(stack.loss ~ ., stackloss))
times <- c()
while (length(times) < repeats && sum(times) < 10) {
  times <- c(times, system.time(fit <- suppressWarnings(lmrob(y ~ X)))[["elapsed"]])
}
cat(min(times), coef(fit)[-1], "\n")
