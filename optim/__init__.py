"""Update rules, losses, metrics and bounds. Nothing here knows a socket or a clock."""
