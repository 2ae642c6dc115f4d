"""Find all the binaries in a band."""
