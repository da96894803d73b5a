"""Frames of bytes between two nodes, over TCP with mutual TLS. It knows nothing of rounds or models."""
