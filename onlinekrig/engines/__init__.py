"""Conditioning a prior on observations.

`protocol.Engine` says what every engine offers. `exact.ExactEngine` solves against all rows, and
`local.LocalEngine` against each target's neighbours. Engines are immutable: a change returns a new one.
"""
