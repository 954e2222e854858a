"""What `tracking` learns of the meters and of the case, far more slowly than the loads move.

`windows` corrects the reports for the filter, and sums them over stretches of time. From those sums
`noise` learns how the meters scatter, `summary` keeps a few means, and `learner` fits the errors
that last to these.
"""
