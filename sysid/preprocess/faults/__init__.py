"""Bad samples, found before the fit and whatever its structure, and turned into gaps."""
