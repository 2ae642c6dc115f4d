"""The loudest merger of a record, with one harmonic and its waveform inside the sampler."""
