"""Every merger of a record, with any harmonics."""
