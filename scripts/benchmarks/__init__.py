"""The cases behind docs/performance.md."""
