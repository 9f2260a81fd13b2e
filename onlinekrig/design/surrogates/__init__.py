"""The models that a study searches, and how they are fitted."""
