"""Curves that are aligned before they are expanded."""
