"""Gradient-based attackers and defenders."""
