"""Gravitational-wave sources, and the links' response to them."""
