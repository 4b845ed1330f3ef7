"""The HTML report of one or more slot logs."""
