"""Names as plain text."""


def plain(text: object) -> str:
    """With escapes for control characters and undecodable bytes, which a terminal would act on."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))
