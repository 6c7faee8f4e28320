# Rscript loop.R DATA.csv M B FAMILY CORR OUTPUTATIONS
# Prints the seconds in the loop and the mean coefficients. Every cluster has M rows.
suppressMessages(library(geepack))
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
m <- as.integer(given[2])
B <- as.integer(given[3])
family <- get(given[4])()
corr <- given[5]
outputations <- as.integer(given[6])

x <- cbind(1, as.matrix(data[-(1:3)]))
y <- data$y
n <- length(y) / m
starts <- (seq_len(n) - 1L) * m
id <- rep(seq_len(n), each = B)

# Floyd's algorithm, for all clusters at once.
draw <- function() {
  chosen <- NULL
  for (top in (m - B + 1L):m) {
    pick <- sample.int(top, n, replace = TRUE)
    if (!is.null(chosen)) pick[rowSums(chosen == pick) > 0] <- top
    chosen <- cbind(chosen, pick)
  }
  if (B == 1) as.vector(chosen + starts) else sort.int(chosen + starts)
}

outputate <- function() {
  rows <- draw()
  if (B == 1) {
    fit <- glm.fit(x[rows, ], y[rows], family = family)
    return(c(fit$coefficients, chol2inv(fit$R) * fit$deviance / fit$df.residual))
  }
  waves <- if (corr == "ar1") as.integer(data$visit[rows] + 1)
  fit <- geese.fit(x[rows, ], y[rows], id, waves = waves, family = family, corstr = corr)
  c(fit$beta, fit$vbeta)
}

total <- 0 * outputate()
seconds <- system.time(for (k in seq_len(outputations)) total <- total + outputate())
cat(seconds[["elapsed"]], total[seq_len(ncol(x))] / outputations)
