"""Results as people write them down, and the rows of sheets."""
