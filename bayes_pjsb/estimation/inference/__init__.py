"""From an estimate to its uncertainty: covariances, the small-sample adjustment and profiles."""
