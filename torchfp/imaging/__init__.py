"""The imaging application, built on the library. Its public names load on first use."""
