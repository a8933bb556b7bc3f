"""Methods that sample a surrogate, and choose the runs that train it."""
