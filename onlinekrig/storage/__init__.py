"""What is stored: specs, model files and the log."""
