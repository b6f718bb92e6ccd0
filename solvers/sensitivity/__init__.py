"""Derivatives of a solution's quantities by its problem's attributes and by its shape."""
