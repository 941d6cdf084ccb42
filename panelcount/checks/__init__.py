"""Signs that a call which runs is not the one that was meant: one file for each mistake."""
