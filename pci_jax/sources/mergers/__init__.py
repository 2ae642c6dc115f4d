"""A black-hole merger: its waveform, its signal in the links, and coordinates that suit it."""
