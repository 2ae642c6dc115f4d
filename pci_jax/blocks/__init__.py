"""Searches for sources, and their evidence."""
