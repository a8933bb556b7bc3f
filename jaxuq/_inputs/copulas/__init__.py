"""Copulas: the dependence between inputs, acting on their normal scores z = Φ⁻¹(F(x))."""
