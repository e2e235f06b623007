"""What a site lets leave: its policy, the rules that enforce it, and summaries that keep to it."""
