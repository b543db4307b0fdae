"""Tables of policies and of covariates, read with the same code as those of counts."""
