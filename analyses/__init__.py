"""Generators that yield what they need from all sites, and are sent its total."""
