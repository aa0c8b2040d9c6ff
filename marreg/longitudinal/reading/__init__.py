"""Reads long data, and the arguments that only a model over visits takes."""
