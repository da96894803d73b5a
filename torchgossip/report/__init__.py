"""Figures, and the page that compares the runs of a sweep."""
