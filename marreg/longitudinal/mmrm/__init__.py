"""The mixed model for repeated measures: its fit, its forecasts and their influence values."""
