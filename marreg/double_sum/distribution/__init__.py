"""The distribution function, quantiles and the Gini coefficient, by sorting. Private."""
