"""Helpers that know nothing of the method: checks, limits, point sets, compiling and files."""
