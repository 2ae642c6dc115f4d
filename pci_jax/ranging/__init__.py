"""The best delays: starts, Gauss–Newton steps and the implicit derivative."""
