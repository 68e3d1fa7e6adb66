"""Control charts against baselines that may wander.

`signals` are charted by the `equations`, at the `scales` of a healthy record. `recursion` runs the equations
on tensors, and `compiled` in a loop.
"""
