"""Finds glitches in the laser-free streams, tells them from waves, and takes them out of the record."""
