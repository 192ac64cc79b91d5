"""Readers for the files that laboratories bring, and writers for results."""
