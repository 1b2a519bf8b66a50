"""Finding the one kernel that blurred a photograph, from the photograph alone."""
