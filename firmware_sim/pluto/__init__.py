"""A virtual Pluto pair that the real driver stack cannot tell from hardware."""
