"""The compiled parts of the method `tracking`; docs/tracking.md derives them.

`process`, `jumps` and `learning` hold the model of the loads. Their cost is linear in the number
of states, and they see the filter only through `Scores`. `dense` holds the algebra of the full
covariance matrix, `flow` the measurement function, and `noise` the measurements' covariance.
`update` lets new jumps compete with the other `hypotheses` and with the `provisional` jumps.
`steps` runs the filter through time.
"""
