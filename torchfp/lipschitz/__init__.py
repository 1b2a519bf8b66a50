"""Operator-norm bounds, `spectral_norm` and the audit."""
