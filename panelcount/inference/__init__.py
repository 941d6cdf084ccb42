"""Sandwich, jackknife and bootstrap inference for any estimator that takes subject weights."""
