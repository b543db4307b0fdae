"""A dated table to new counts for each region."""
