"""From a measurement to a sampled posterior and its verdict."""
