"""Detectors of a small event in a window of prediction errors."""
