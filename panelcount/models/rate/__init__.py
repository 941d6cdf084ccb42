"""Poisson processes whose formula is a log rate."""
