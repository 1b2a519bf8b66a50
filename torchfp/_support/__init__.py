"""Private helpers that several packages of the library share."""
