"""From estimates and counts to warnings, with no I/O and no clock."""
