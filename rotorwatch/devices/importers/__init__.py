"""PSS/E dynamics and load-flow files, and the unit files that they describe."""
