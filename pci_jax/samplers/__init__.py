"""NumPyro and BlackJAX kernels, chains and sharding."""
