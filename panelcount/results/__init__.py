"""Results: estimates, tests, predictions, summaries, plots and saved state."""
