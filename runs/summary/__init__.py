"""What a reader sees of a fit or an analysis: its tables, figures and pages."""
