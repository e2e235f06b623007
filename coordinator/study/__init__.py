"""The analyst's end of a study: its folder, its port, and one fit after another."""
