"""How a table is laid out: its separator, its header, its rows of data, and the role of each column."""
