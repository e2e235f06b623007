"""Many runs of one problem, and their errors: comparisons, the paper's claim and its experiment."""
