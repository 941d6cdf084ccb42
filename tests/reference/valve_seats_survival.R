# The Nelson-Aalen mean cumulative function and its robust error, by survival.
source("tests/reference/tables.R")
library(survival)

seats <- bundled("valve_seats")
# survfit takes no interval of length zero, so the second of two replacements on one day is moved
# a moment later. No engine leaves in that moment, so the estimates are the same.
tied <- seats$t == previous(seats$t, seats$id)
seats$t <- seats$t + 1e-3 * tied
seats$start <- previous(seats$t, seats$id)
fit <- survfit(Surv(start, t, event) ~ 1, seats, id = id, robust = TRUE)
at <- findInterval(c(200, 400, 600), fit$time)
show("mean at 200, 400, 600", fit$cumhaz[at], 5)
show("errors", fit$std.chaz[at], 5)
