"""The distance of all residuals together from their healthy place, which never moves.

The `statistic` runs the `equations` by their `recursion`, in the `units` and by the `ellipsoids` of a healthy
record.
"""
