# Proportional rates by survival's coxph, and Ghosh and Lin's regression by mets' recreg.
source("tests/reference/tables.R")
suppressMessages({
  library(survival)
  library(mets)
})

with_start <- function(table) {
  table <- table[order(table$id, table$t), ]
  table$start <- ave(table$t, table$id, FUN = function(t) c(0, head(t, -1)))
  table
}
report <- function(name, fit) {
  show(name, c(coef(fit), sqrt(diag(fit$naive.var)), sqrt(diag(fit$var)), fit$loglik[2]), 7)
}

cgd <- with_start(bundled("cgd"))
cgd$trt <- as.numeric(cgd$treat != "placebo")
cgd$w <- 1 + cgd$id %% 3 / 2
cgd$previous <- ave(cgd$event, cgd$id, FUN = cumsum) - cgd$event
cgd$awaited <- pmin(cgd$previous + 1, 3)
model <- Surv(start, t, event) ~ trt + age
breslow <- coxph(model, cgd, cluster = id, ties = "breslow")
efron <- coxph(model, cgd, cluster = id)
report("breslow", breslow)
report("efron", efron)
report("strata", coxph(update(model, ~ . + strata(hospital)), cgd, cluster = id))
report("weights, breslow", coxph(model, cgd, weights = w, cluster = id, ties = "breslow"))
report("weights", coxph(model, cgd, weights = w, cluster = id))
report("cluster", coxph(model, cgd, cluster = center))
report("total time", coxph(update(model, ~ . + strata(awaited)), cgd, cluster = id))
report("gap time", coxph(Surv(t - start, event) ~ trt + age + strata(awaited), cgd, cluster = id))
report("strata and events", coxph(update(model, ~ . + strata(sex, awaited)), cgd, cluster = id))
report("offset", coxph(update(model, ~ . + offset(log(weight))), cgd, cluster = id))
report("previous", coxph(Surv(start, t, event) ~ trt + previous, cgd, cluster = id))
halves <- survSplit(Surv(start, t, event) ~ ., cgd, cut = 146, episode = "half")
report("steps", coxph(Surv(start, t, event) ~ trt + I(trt * (half == 2)), halves, cluster = id))
report("gaps", coxph(Surv(start, t, event) ~ I(treat != "placebo") + fev, bundled("rhdnase"), cluster = id))

for (ties in c("breslow", "efron")) {
  curve <- survfit(coxph(model, cgd, ties = ties), data.frame(trt = 0, age = 0))
  at <- findInterval(c(100, 300), curve$time)
  show(paste("baseline and its naive error,", ties), c(curve$cumhaz[at], curve$std.err[at]), 7)
  tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 200, outer.max = 100)
  fit <- coxph(update(model, ~ . + frailty(id, eps = 1e-12)), cgd, ties = ties, control = tight)
  found <- fit$history[[1]]
  show(paste("frailty,", ties), c(coef(fit), found$theta, found$c.loglik), 7)
}
for (transform in c("identity", "km", "log")) {
  show(paste("cox.zph,", transform), cox.zph(efron, transform)$table[, "chisq"], 7)
}
show("martingale residuals' sum of squares", sum(residuals(efron)^2), 7)

# mets takes tied rows one at a time, so each subject's times are moved a little.
# It also needs a row that censors each record that ends in a recurrence.
bladder <- transform(bundled("bladder_recurrences"), t = t + id / 1000)
unended <- subset(bladder, event == 1 & t == ave(t, id, FUN = max))
bladder <- with_start(rbind(bladder, transform(unended, t = t + 1e-4, event = 0)))
bladder$status <- ifelse(bladder$death == 1, 2, bladder$event)
bladder$thiotepa <- as.numeric(bladder$treat == "thiotepa")
for (censoring in c(~1, ~ strata(thiotepa))) {
  fit <- recreg(
    Event(start, t, status) ~ thiotepa + number + cluster(id), bladder,
    cause = 1, death.code = 2, cens.code = 0, cens.model = censoring
  )
  show(paste("Ghosh and Lin,", format(censoring)), c(coef(fit), sqrt(diag(vcov(fit)))), 7)
}
