"""Tests of a fit. They return numbers and verdicts, never a report. Private."""
