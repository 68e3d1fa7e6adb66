"""From cells to numbers: decimal marks, units, quality codes, and text for a missing reading."""
