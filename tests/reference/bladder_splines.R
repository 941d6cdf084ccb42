# The spline estimators of Hua and Zhang (2012) on the bladder data. Each estimating equation is the
# score of a likelihood, which nlminb maximises; the sandwich is formed from dense matrices.
source("tests/reference/tables.R")

bladder <- bundled("bladder")
id <- bladder$id
last <- !duplicated(id, fromLast = TRUE)
total <- ave(bladder$N, id, FUN = cumsum)

# The spline's coefficients are a first value and seven steps, none negative, so the mean rises.
basis <- function(t) {
  knots <- c(12.8, 24.6, 36.4, 48.2)
  splines::bs(t, knots = knots, Boundary.knots = c(1, 64), intercept = TRUE) %*%
    lower.tri(diag(8), diag = TRUE)
}
x <- cbind(basis(bladder$t), model.matrix(~ number + size + treat, bladder)[, -1])
effects <- 9:12
mean_at <- function(p) drop(exp(x %*% p))

independence <- function(mean) sum(total * log(mean) - mean)
process <- function(mean, v) {
  increments <- pmax(mean - previous(mean, id), 1e-300)
  events <- sum(bladder$N * log(increments) - lfactorial(bladder$N))
  n <- total[last]
  if (v == 0) return(events - sum(mean[last]))
  events + sum(lgamma(n + 1 / v) - lgamma(1 / v) + n * log(v) - (n + 1 / v) * log1p(v * mean[last]))
}

maximise <- function(loglik, extra = NULL) {
  p <- c(-1, rep(0.4, 7), rep(0, 4), extra)
  lower <- c(-Inf, rep(0, 7), rep(-Inf, 4 + length(extra)))
  loss <- function(p) -loglik(p)
  slope <- function(p) apply(1e-6 * diag(length(p)), 1, \(h) loss(p + h) - loss(p - h)) / 2e-6
  control <- list(rel.tol = 1e-14, sing.tol = 1e-14, iter.max = 1000, eval.max = 2000)
  nlminb(p, loss, slope, lower = lower, control = control)$par
}

report <- function(name, p, working) {
  mean <- mean_at(p)
  bread <- meat <- 0
  for (rows in split(seq_along(id), id)) {
    m <- mean[rows]
    d <- m * x[rows, , drop = FALSE]
    # Two running totals with one mean make the working covariance singular.
    weighted <- t(d) %*% MASS::ginv(working(m), 1e-12)
    bread <- bread + weighted %*% d
    meat <- meat + tcrossprod(weighted %*% (total[rows] - m))
  }
  show(paste(name, "coefficients"), p[effects], 4)
  show(paste(name, "errors"), sqrt(diag(solve(bread, t(solve(bread, meat)))))[effects], 4)
  show(paste(name, "baseline"), exp(basis(c(12, 24, 48)) %*% p[-effects]), 3)
}

first <- maximise(\(p) independence(mean_at(p)))
report("independence", first, \(m) diag(m, length(m)))
report("poisson", maximise(\(p) process(mean_at(p), 0)), \(m) outer(m, m, pmin))

# The moment estimates of the frailty variance use the means of the first fit.
mean <- mean_at(first)
zeger <- sum((total - mean)^2 - mean) / sum(mean^2)
pearson <- function(v) sum((total - mean)^2 / (mean + v * mean^2)) - (nrow(x) - ncol(x))
report("frailty", maximise(\(p) process(mean_at(p), zeger)), \(m) outer(m, m, pmin) + zeger * m %o% m)
show("variance, Zeger", zeger, 4)
show("variance, Breslow", uniroot(pearson, c(0, 10), tol = 1e-10)$root, 3)

loglik <- function(p) process(mean_at(p[-13]), exp(p[13]))
joint <- maximise(loglik, extra = 0)
show("variance, maximum likelihood", exp(joint[13]), 3)
show("  coefficients", joint[effects], 4)
show("  log likelihood", loglik(joint), 3)
