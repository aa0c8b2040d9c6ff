"""The laws (distributions) of Y given X, from which responses are imputed. Private."""
