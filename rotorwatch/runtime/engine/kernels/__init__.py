"""The jitted code: the two filters and the buffer that feeds them."""
