"""Offline: matrix inequalities, certificates and the design file."""
