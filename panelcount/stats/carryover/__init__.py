"""Tests for a change in the rate just after each event."""
