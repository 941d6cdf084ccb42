"""Tests for a trend in the rate."""
