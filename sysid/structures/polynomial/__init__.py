"""Models whose parameters are the coefficients of polynomials in the delay operator."""
