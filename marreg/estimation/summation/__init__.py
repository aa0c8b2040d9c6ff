"""Routes through the double sum over rows and residuals. Private."""
