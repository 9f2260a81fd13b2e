"""What is read from a state: predictions, bounds, simulation and the report."""
