"""What belongs to transport plans alone."""
