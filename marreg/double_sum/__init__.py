"""The sum of h over rows and residuals: exact, by Chebyshev series, or stratified. Private."""
