"""Faces the user: commands, exports and reports."""
