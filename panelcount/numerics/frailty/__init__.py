"""Frailty distributions, their parameters, and estimators of the frailty variance."""
