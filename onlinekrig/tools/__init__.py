"""Small tools on top of a model: curves, reconciliation and forecasting."""
