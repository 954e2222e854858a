"""The filter whose cost is linear in the buses.

`tree` plans the cliques, `householder` makes one dense block triangular, and `passes` runs up and
down the tree. None of them knows of loads. `problem` and `rows` write an update as a least-squares
problem. `regions` finds the explanations that do not depend on each other, and `contest` applies
them.
"""
