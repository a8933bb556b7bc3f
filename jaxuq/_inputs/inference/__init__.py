"""Choosing the inputs' law from measurements. All of it runs on the host."""
