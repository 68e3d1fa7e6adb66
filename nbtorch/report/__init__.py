"""Plots and HTML reports, drawn from plain result objects."""
