"""The laws of Y given X, from which responses are imputed. Private."""
