"""From a formula and a table to design matrices that can be rebuilt at any time, for any rows."""
