"""What an agent adds to a method, in a run that has no end."""
