"""Runs from a dictionary of settings, as the command line and `compare` make them."""
