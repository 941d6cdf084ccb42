"""Each subject's log likelihood, with its score and information."""
