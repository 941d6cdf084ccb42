# Latent classes of Poisson regressions, by flexmix: the best of three starts. Its default
# tolerance stops EM short of the top, at a point that depends on the start. It warns of fitted
# rates near zero, which are harmless.
source("tests/reference/tables.R")
suppressPackageStartupMessages(library(flexmix))

youths <- reference("toronto_youth_1")
set.seed(1)
for (k in 2:3) {
  fit <- stepFlexmix(
    count ~ age + I(age^2) | id, data = youths, k = k, nrep = 3, verbose = FALSE,
    model = FLXMRglm(family = "poisson"), control = list(tolerance = 1e-12, iter.max = 1000)
  )
  show(paste(k, "classes: log likelihood"), logLik(fit), 3)
  show(paste(k, "classes: shares"), sort(prior(fit)), 4)
}
