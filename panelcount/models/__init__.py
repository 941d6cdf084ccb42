"""Model classes: a formula and a table in, an estimator and a way to predict out."""
