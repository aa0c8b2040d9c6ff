"""Dropout over visits: long data, the mixed model, and the estimators that follow subjects."""
