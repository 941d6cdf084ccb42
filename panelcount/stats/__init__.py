"""Tests for trend, for carryover, and of a fitted model's adequacy."""
