"""Scoring readings against their forecasts."""

WILD = 4.0  # standard deviations from its forecast beyond which a reading is flagged
