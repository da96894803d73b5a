"""The cases behind docs/reference/performance.md."""
