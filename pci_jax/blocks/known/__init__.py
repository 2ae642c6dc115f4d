"""Binaries that telescopes have found."""
