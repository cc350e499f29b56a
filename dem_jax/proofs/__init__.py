"""Bounds that no assignment can beat."""
