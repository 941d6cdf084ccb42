"""Proportional rates with a baseline that is left free."""
