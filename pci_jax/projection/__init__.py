"""The paper's algebra: the mixing matrix, its null space, TDI matrices and the tuned kernel."""
