# The score test of no carryover, with a constant rate and a gamma frailty. The null model is fitted
# by optim, and the variance comes from a numerical Hessian of the whole log likelihood.
source("tests/reference/tables.R")

asthma <- reference("asthma")
for (arm in 1:0) {
  rows <- subset(asthma, drug == arm)
  wait <- rows$stop - rows$start
  later <- rows$start > 0 # The window opens when a child is at risk again after an attack.
  n <- rowsum(rows$event, rows$id)
  whole <- rowsum(wait, rows$id)
  table <- sapply(c(5, 7, 10, 14), function(delta) {
    inside <- rowsum(later * pmin(wait, delta), rows$id)
    observed <- sum(rows$event[later & wait <= delta])
    loglik <- function(p) { # log rate, log of one over the variance, carryover
      shape <- exp(p[2])
      total <- exp(p[1]) * (whole + expm1(p[3]) * inside)
      observed * p[3] + sum(
        n * p[1] + lgamma(n + shape) - lgamma(shape) + shape * p[2] - (n + shape) * log(shape + total)
      )
    }
    control <- list(fnscale = -1, reltol = 1e-15, ndeps = c(1e-5, 1e-5))
    null <- optim(c(-5, 0), function(p) loglik(c(p, 0)), method = "BFGS", control = control)$par
    rate <- exp(null[1])
    expected <- sum(rate * inside * (n + exp(null[2])) / (rate * whole + exp(null[2])))
    variance <- 1 / solve(-optimHess(c(null, 0), loglik))[3, 3]
    c(observed, expected, variance, (observed - expected) / sqrt(variance))
  })
  labels <- paste0("drug ", arm, ": ", c("observed", "expected", "variance", "statistic"))
  for (row in 1:4) show(labels[row], table[row, ], c(0, 3, 3, 4)[row])
}
