"""The efficient estimator of theta: Section 5 of the paper. Private."""
