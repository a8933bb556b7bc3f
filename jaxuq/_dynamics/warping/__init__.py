"""Surrogates of curves that are aligned, by warping time or frequency, before they are expanded."""
