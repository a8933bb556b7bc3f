"""Saving and loading: the archive format, and the stored state of each type."""
