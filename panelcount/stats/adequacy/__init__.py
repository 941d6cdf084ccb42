"""Tests and criteria that set a fitted model against others."""
