"""epijax beside its peers: in one run, on the same cores, at matched and checked accuracy.

The programs are `simulation`, `gradients`, `optimization`, `tiers`, `regions`, `startup` and
`last_release`. Each prints a table.
"""
