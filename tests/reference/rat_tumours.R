# Tumours in 122 days, with a constant rate in each arm and a gamma frailty.
source("tests/reference/tables.R")

rats <- aggregate(event ~ id + retinoid, reference("rat_tumors"), sum)
rats <- transform(rats, control = 1 - retinoid, days = 122)
fit <- MASS::glm.nb(event ~ control + offset(log(days)), rats)
show("coefficients", coef(fit), 4)
show("variance, maximum likelihood", 1 / fit$theta, 3)

# The fitted means are the arms' averages whatever the variance, so a rat's leverage is one over
# the size of its arm, and the sandwich is that of a Poisson regression.
mean <- fitted(fit)
residual <- rats$event - mean
x <- model.matrix(fit)
influence <- (residual * x) %*% solve(crossprod(x, mean * x))
show("sandwich errors", sqrt(colSums(influence^2)), 3)
leverage <- 1 / ave(mean, rats$control, FUN = length)
equation <- function(v) { # (2.4) of Nielsen (2007)
  sum((residual^2 - (1 - leverage) * mean * (1 + v * mean)) / (1 + v * mean)^2)
}
show("variance, pseudo-likelihood", uniroot(equation, c(0, 5), tol = 1e-10)$root, 3)
