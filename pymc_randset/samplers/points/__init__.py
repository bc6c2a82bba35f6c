"""Sets that are single points: under exact readings, or where every prior is precise."""
