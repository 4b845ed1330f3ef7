"""The policy table in formats for firmware and for other tools."""
