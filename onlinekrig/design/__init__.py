"""Design of experiments: spaces, criteria and `Study`."""
