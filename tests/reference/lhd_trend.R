# Trend statistics of Cigsar (2010, chapter 4) for the load-haul-dump machines, each observed to
# its last failure, from the formulas.
source("tests/reference/tables.R")

lhd <- subset(bundled("lhd"), event == 1)
machines <- split(lhd$t, lhd$id)

# Under no trend the times are uniform up to the end.
score <- sapply(machines, \(t) sum(t - max(t) / 2))
show("Laplace", sum(score) / sqrt(sum(sapply(machines, \(t) length(t) * max(t)^2 / 12))), 3)
show("robust", sum(score) / sqrt(sum(score^2)), 3)

# Some values' slope against their order, and its variance over all orders.
slope <- function(values) {
  place <- seq_along(values) - (length(values) + 1) / 2
  c(sum(place * values), sum(place^2) * var(values))
}
waits <- lapply(machines, \(t) diff(c(0, t)))
lengths <- sapply(waits, slope)
show("corrected", -sum(lengths[1, ]) / sqrt(sum(lengths[1, ]^2)), 3)

# Exponential scores, with tied waits given their mean score.
scores <- function(w) ave(cumsum(1 / rev(seq_along(w)))[rank(w, ties.method = "first")], w)
ranks <- sapply(lapply(waits, scores), slope)
show("rank", sum(ranks[1, ]) / sqrt(sum(ranks[2, ])), 3)
show("Lewis-Robinson", -sum(lengths[1, ] / sqrt(lengths[2, ])) / sqrt(length(waits)), 3)
