"""Summaries and outcomes of tests as text and tables; knows no model."""
