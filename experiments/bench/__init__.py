"""epijax beside its peers: in one run, on the same cores, at matched and checked accuracy.

The programs are `simulation`, `gradients`, `optimization`, `startup` and `last_release`. Each
prints Markdown.
"""
