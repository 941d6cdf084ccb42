"""A finished fit, and the numbers computed from it: predictions, tests and residuals."""
