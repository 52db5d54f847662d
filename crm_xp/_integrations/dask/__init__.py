"""CRM on Dask: the loop runs on a sample, and partitions repeat its steps on their rows."""
