# A Poisson model with a normal random intercept on sparse counts, by glmer with 25 adaptive nodes.
source("tests/reference/tables.R")

rows <- subset(reference("readmission"), stop > start)
fit <- lme4::glmer(
  event ~ chemo + sex + dukes + offset(log(stop - start)) + (1 | id),
  rows,
  family = poisson,
  nAGQ = 25,
  control = lme4::glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
)
table <- summary(fit)$coefficients
show("coefficients", table[, "Estimate"], 5)
show("errors", table[, "Std. Error"], 5)
show("variance", lme4::VarCorr(fit)$id[1], 5)
# With more than one node, glmer measures its log likelihood from that of the saturated model.
saturated <- sum(dpois(rows$event, rows$event, log = TRUE))
show("log likelihood", logLik(fit) + saturated, 4)
