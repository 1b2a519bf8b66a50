"""From file to file: planes, streaming, retries and batches. Python and the command share it."""
