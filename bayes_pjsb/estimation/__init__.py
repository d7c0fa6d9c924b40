"""Finding estimates: the likelihood in closed form, priors, the optimiser and covariances."""
