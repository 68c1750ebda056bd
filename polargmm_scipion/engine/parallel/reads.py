"""How many images are read at once."""

READ_PIXELS = 2**19  # in a block of images; a limit on memory, of 2 MB for each thread
#: Blocks that are being read at once, at the least. A network disk answers each request late, but
#: serves many side by side.
READERS = 8


def block_size(box: int) -> int:
    """Return how many images to read at once."""
    return max(READ_PIXELS // box**2, 4)
