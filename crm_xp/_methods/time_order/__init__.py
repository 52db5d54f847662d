"""Faults of sensors, which show in the order of time. The method is in docs/sensors.md."""
