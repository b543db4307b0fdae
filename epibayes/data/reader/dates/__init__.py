"""What tells the time in a table, and the day of every row."""
