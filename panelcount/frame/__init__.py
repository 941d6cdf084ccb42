"""A formula bound to a table's intervals, in memory or on Dask."""
