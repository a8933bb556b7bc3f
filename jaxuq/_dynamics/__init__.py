"""Surrogates of time histories and frequency responses, ground motions, and fragility curves."""
