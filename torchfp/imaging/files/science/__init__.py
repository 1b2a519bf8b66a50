"""The formats of microscopy, medicine and astronomy, each through its own optional library.

Each module has `read(path, request, resources)`. If its format is written, it also has
`write(path, contents, name)`, where `name` is the one that the finished file will have.
"""
