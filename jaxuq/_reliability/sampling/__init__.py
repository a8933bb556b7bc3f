"""Methods that sample the limit state."""
