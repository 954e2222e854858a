"""Errors that last: the meters' constants and the case's impedances.

`errors` says what they are and what each does to the equations. `joint` estimates them beside the
states of a few snapshots. `effects` says what they do to an estimate and to its residuals, and
`sizes` judges from those how large the meters' constants are.
"""
