"""Files and frames to a clean series of counts, and the built-in examples."""
