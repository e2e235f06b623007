"""Update rules: the paper's methods and bounds, relay, and the base of users' own."""
