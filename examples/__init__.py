"""`prepare_likelihood` under other packages' samplers. Run one as `python -m examples.NAME`."""
