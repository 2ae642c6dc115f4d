"""Faults of the sensors that a record shows before any fit: in its angles, sidebands, pseudoranges and clocks."""
