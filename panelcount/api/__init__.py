"""The calls that users make to set up a model, with their documented arguments."""
