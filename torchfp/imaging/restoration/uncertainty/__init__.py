"""How far each value of a result is likely to be from the true scene. Nothing here is proved.

A small network reads the default model's result, and what the measurement says against it. Any
other result is judged by its distance from that one.
"""
