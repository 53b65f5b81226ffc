"""The H∞ filters of the source papers, for general plants. The gateway uses none of this."""
