"""Arrays in, arrays out: means, frailties, likelihoods and the solver. No pandas, no patsy."""
