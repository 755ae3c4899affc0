"""The messages of tally.v1. scripts/generate-python writes this folder."""
