"""What other pipelines take from us: links and TDI in time, and forecasts."""
