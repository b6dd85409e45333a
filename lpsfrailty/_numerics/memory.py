"""Let one batch's work arrays take the memory that the last one's left."""

from functools import cache

import numpy as np

_LARGEST_KEPT = 31 << 20


@cache
def keep_freed_memory() -> None:
    """Allocate one large array, and free it untouched.

    glibc hands freed memory back to the system once it exceeds twice the largest block that has
    been freed so far, up to 32 MiB (see M_MMAP_THRESHOLD in mallopt(3)). Until then every batch
    faults its pages in anew, which can double a fit's time. Other allocators are unaffected.
    """
    np.empty(_LARGEST_KEPT, dtype=np.uint8)
