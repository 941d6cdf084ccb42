"""Regression with a baseline that is left free: risk sets, and the likelihoods built on them."""
