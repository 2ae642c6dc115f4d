"""Find a black-hole merger with no start given."""
