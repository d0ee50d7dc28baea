"""Thin commands, one module each. Internal."""
