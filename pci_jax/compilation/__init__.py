"""Ways to spend less time in the compiler: small programs run in NumPy, and others are optimised less."""
