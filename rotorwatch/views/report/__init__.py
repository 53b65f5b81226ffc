"""What the HTML reports are made of, and the report of a replay."""
