"""The processes of a sharded run, and their exchanges."""
