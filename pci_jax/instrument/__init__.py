"""Links, delays, orbits, noise curves and the record."""
