"""What people look at: the report, plots and the terminal."""
