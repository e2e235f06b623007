"""newton's arithmetic: from all agents' sums at one point to the next point, and to the stop."""
