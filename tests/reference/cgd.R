# Two results that the package reda also gives. This script does not call reda: it works from the
# formulas, and from MASS.
source("tests/reference/tables.R")

cgd <- bundled("cgd")
patients <- aggregate(cbind(end = t) ~ id + treat, cgd, max)
times <- sort(unique(cgd$t[cgd$event == 1]))
events <- unclass(xtabs(event ~ factor(id, patients$id) + factor(t, times), cgd))
at_risk <- outer(patients$end, times, ">=")
treated <- patients$treat == "interferon"

# The pseudo-score test of Lawless and Nadeau (1995), with a constant weight and robust variance.
weight <- colSums(at_risk[treated, ]) * colSums(at_risk[!treated, ]) / colSums(at_risk)
arm <- function(rows) {
  size <- pmax(colSums(at_risk[rows, ]), 1)
  rate <- colSums(events[rows, ]) / size
  residuals <- events[rows, ] - sweep(at_risk[rows, ], 2, rate, "*")
  c(score = sum(weight * rate), variance = sum((residuals %*% (weight / size))^2))
}
arms <- cbind(arm(treated), arm(!treated))
show("chi-square", diff(arms["score", ])^2 / sum(arms["variance", ]), 3)

# With a constant rate and a gamma frailty, the totals are negative binomial, and given its total
# n a patient's times have the density n! / end^n.
n <- rowSums(events)
fit <- MASS::glm.nb(n ~ treated + offset(log(patients$end)), control = glm.control(1e-12, 100))
show("interferon, variance", c(coef(fit)[2], 1 / fit$theta), 4)
show("log likelihood", logLik(fit) + sum(lfactorial(n) - n * log(patients$end)), 4)
