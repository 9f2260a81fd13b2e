"""Factors, functionals, covariances and drifts. Nothing here holds data."""
