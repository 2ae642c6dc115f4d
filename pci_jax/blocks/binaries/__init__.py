"""Galactic binaries: all that a band holds, or the loudest alone."""
