"""Parts of the links that are linear in unknown coefficients."""
