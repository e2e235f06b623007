"""Reading formats: from a file or a frame to a Table."""
