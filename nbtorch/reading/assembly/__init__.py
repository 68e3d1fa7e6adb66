"""From stretches of numbers to one table: which columns are sensors, and where each row goes."""
