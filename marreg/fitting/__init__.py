"""What is fitted before h is known: theta, the law of the response, and who responds. Private."""
