"""Estimators: from a likelihood or an estimating equation to an estimate, under weights."""
