"""Mean cumulative functions, with no model for their shape."""
