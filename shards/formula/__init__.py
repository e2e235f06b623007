"""Formulas: from text to a closed list of steps, and from those to features."""
