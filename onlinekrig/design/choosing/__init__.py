"""From the trials so far to the next runs: first designs, criteria and batches."""
