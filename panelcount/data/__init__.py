"""From the user's table to checked intervals, sorted by subject and time."""
