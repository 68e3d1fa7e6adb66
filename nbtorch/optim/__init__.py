"""Optimisers for small models, usable on any torch module."""
