"""What is asked of an estimate or a posterior: distributions, predictions, effects, contrasts and scores."""
