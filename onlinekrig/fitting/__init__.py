"""Estimating the covariance, and deciding when to estimate it again."""
