"""Moving a file: over the simulated radio, between two Plutos, or out of a recording."""
