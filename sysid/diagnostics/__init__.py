"""What is wrong with a fit, as warnings that name a cause and a remedy."""
