"""Approximators and models of normal behaviour, one a file."""
