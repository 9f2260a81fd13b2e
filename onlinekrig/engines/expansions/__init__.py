"""The exact engine's answers at many close targets, without solving all rows at each.

Over a small box the covariances with far rows are smooth in the target, so a few polynomials stand for them all.
`series.py` has the polynomials, `near_rows.py` the rows that they must not stand for, and `expansion.py` the algebra.
`boxes.py` divides the targets, and `checked.py` keeps only those answers that agree with the plain solve.
"""
