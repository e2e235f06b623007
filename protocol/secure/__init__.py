"""Secure sums: masks that cancel only in the total over all sites. See docs/security.md."""
