"""Every binary in a band, with their number free."""
