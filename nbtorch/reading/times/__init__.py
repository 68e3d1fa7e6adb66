"""From cells to one time line, and the periods of it to keep."""
