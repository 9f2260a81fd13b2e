"""What neighbors="auto" makes of more rows than the exact engine takes.

A target is conditioned on the rows near it, and on a summary of all the others. With few axes the summary
is a tree of pooled readings (`patches`). With many, where no two rows are close enough to pool, it is the
field at some knots (`knots`). `engine` chooses one, and joins it to the neighbour index.
"""
