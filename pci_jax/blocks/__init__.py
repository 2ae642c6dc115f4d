"""The kinds of source that a fit can hold, each with its search, its basis, its step and its findings."""
