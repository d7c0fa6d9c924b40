"""The closed-form likelihood, priors, the optimiser and covariances."""
