"""What a study concludes: its best trial, its front, its outlook and its models."""
