"""Recurrent events and a terminal event that share a gamma frailty."""
