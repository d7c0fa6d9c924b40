"""What priors a model has."""
