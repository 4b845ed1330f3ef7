"""Touches the outside: radios, the feedback line, the clock and files."""
