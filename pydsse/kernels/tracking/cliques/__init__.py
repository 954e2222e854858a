"""The filter of `tracking` whose cost is linear in the buses; docs/tracking.md derives it.

`tree` plans the cliques, `householder` makes one dense block triangular, and `passes` runs up and
down the tree. They use `pointers`, and none of them knows of loads. `rows` writes an update as a
least-squares problem, `regions` finds the explanations that do not depend on each other, and
`update` applies them.
`anchored` solves with the factors of one power flow.
"""
