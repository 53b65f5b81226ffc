"""PSS/E and PSLF planning cases, and the unit files that they describe."""
