"""The likelihood, its compression, priors and whitened coordinates."""
