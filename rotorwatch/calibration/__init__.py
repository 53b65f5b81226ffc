"""From logs to a machine's constants."""
