"""Shewhart, EWMA and CUSUM charts against fixed baselines, alone or in a bank."""
