"""`State`, and the changes to it: intake, pooling, windows and refits."""
