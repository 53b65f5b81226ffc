"""Published against reproduced figures, one module for each paper."""
