"""What was seen: transitions, moments and log files."""
