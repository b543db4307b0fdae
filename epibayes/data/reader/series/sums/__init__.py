"""The rows of one date to their sum, if they are parts of one count."""
