"""Sandwich, jackknife and bootstrap inference over independent units, for any estimator."""
