"""What is out there: machines, the unit file, PMU frames and the link."""
