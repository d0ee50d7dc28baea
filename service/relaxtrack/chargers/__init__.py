"""Carries out and releases pauses: what to send and to store, with no I/O."""
