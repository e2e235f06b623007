"""What describes a run: its settings, its problem, its result and its folder."""
