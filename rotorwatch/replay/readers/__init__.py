"""From the files that logs come in to tables of frames."""
