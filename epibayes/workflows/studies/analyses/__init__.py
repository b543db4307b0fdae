"""What a study file's ``analysis`` can name: one module each."""
