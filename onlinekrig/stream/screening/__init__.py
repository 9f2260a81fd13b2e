"""Held readings that must not count as the others do: copies, and those at stray places.

`copies` and `strays` find them in a batch, `verdicts` is what a state remembers of them, and `review` keeps
that and the engine up to date.
"""
