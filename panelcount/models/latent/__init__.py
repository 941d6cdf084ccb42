"""Latent classes and normal random effects."""
