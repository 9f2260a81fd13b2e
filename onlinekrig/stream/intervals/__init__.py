"""Readings that are intervals: beyond a limit, rounded, or zero at a floor.

Expectation propagation (Minka, 2001) gives each a *stand-in*: a Gaussian row that tells the engine as much
about the field as the interval does, given all other readings.

- `truncated` has the moments of a Gaussian within an interval, and `ends` says which readings are intervals.
- `stand_ins` makes and stores the rows, and `propagation` settles those of all held readings.
- `kind` takes new readings in, and `scores` compares them with forecasts.
- `assumed` finds floors and steps, and `estimation` and `exponent` estimate parameters from intervals.
"""
