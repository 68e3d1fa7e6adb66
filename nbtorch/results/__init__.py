"""Typed records of what a monitor found: scored rows, events, advisories and findings."""
