"""From samples to the few hundred points that a fit reads."""
