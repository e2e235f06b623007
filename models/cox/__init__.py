"""Cox regression: sums by event time, the hazard that follows from them, and an agent's cost."""
