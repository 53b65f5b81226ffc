"""Recorded logs: reading, playback and scoring."""
