"""The steps of `Monitor.fit` that come before and after its model."""
