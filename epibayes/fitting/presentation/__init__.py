"""A fit as text, as figures and as a report."""
