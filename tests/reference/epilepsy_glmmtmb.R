# A Poisson model with a normal random intercept, by glmmTMB's Laplace approximation.
source("tests/reference/tables.R")

fit <- glmmTMB::glmmTMB(
  count ~ treatment + log(baseline_count) + offset(log(weeks)) + (1 | id),
  transform(reference("epilepsy"), weeks = 2),
  family = poisson
)
table <- summary(fit)$coefficients$cond
show("coefficients", table[, "Estimate"], 4)
show("errors", table[, "Std. Error"], 4)
show("variance", glmmTMB::VarCorr(fit)$cond$id[1], 4)
show("log likelihood", logLik(fit), 3)
