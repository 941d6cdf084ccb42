"""The search for a regression spline's knots."""
