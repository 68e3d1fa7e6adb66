"""The two views. `fitting` chooses their regressions, `scoring` runs them, and `model` joins both."""
