"""Models of the streams' noise covariance."""
