"""Telling a lack of memory from other errors."""

# On a CPU, on Apple's GPUs and in CUDA's libraries, only a RuntimeError's text says so.
_WORDS = (
    "out of memory",
    "can't allocate memory",
    "not enough memory",
    "bad_alloc",
    "ALLOC_FAILED",
    "ALLOCATION_FAILED",
    "CUFFT_INTERNAL_ERROR",  # cuFFT's, for a plan
)


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and any(word in str(error) for word in _WORDS)
    )
