# A baseline with a jump at every visit time, by the pseudo-likelihood and the Poisson likelihood of
# Wellner and Zhang (2007). The packages spef and surpyval give the same values. This script calls
# neither: it maximises each likelihood with nlminb.
source("tests/reference/tables.R")

bladder <- bundled("bladder")
times <- sort(unique(bladder$t))
x <- model.matrix(~ number + size + treat, bladder)[, -1]
effects <- 1:4

# Poisson counts with the mean exp(x beta) times the sum of the jumps that `covered` marks.
maximise <- function(counts, covered) {
  mean_at <- function(p) pmax(drop(exp(x %*% p[effects]) * covered %*% p[-effects]), 1e-300)
  loss <- function(p) sum(mean_at(p) - counts * log(mean_at(p)))
  slope <- function(p) {
    mean <- mean_at(p)
    c((mean - counts) %*% x, ((1 - counts / mean) * drop(exp(x %*% p[effects]))) %*% covered)
  }
  control <- list(rel.tol = 1e-15, sing.tol = 1e-15, iter.max = 5000, eval.max = 10000)
  lower <- c(rep(-Inf, 4), rep(0, length(times)))
  nlminb(c(rep(0, 4), rep(0.1, length(times))), loss, slope, lower = lower, control = control)$par
}

so_far <- outer(bladder$t, times, ">=")
pseudo <- maximise(ave(bladder$N, bladder$id, FUN = cumsum), so_far)
show("pseudo-likelihood coefficients", pseudo[effects], 4)
full <- maximise(bladder$N, so_far & outer(previous(bladder$t, bladder$id), times, "<"))
show("Poisson coefficients", full[effects], 4)
show("Poisson baseline at 12, 24, 48", outer(c(12, 24, 48), times, ">=") %*% full[-effects], 3)
