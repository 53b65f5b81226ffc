"""The `rotorwatch` command."""
