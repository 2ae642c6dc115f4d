"""The noise as a sum of components: the readouts, the test masses, the Galaxy and a background."""
