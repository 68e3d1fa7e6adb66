"""How a model is optimised: the Lightning base class, its settings and its callbacks."""
