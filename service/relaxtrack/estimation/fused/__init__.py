"""The default method: a Bayesian fit of the whole charge, with tracking and a health history."""
