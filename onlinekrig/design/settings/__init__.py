"""What can be set: factors, their constraints, and the unit cube in which a study searches."""
