"""Less time in the tracer and the compiler."""
