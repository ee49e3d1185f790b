"""`mcvo warmup`: compile the kernels ahead of a flight."""

import time


def warmup() -> None:
    """Compile all that a run or the nodes need, so that their first start is as quick as any."""
    start = time.monotonic()
    warm_up_with_progress()
    print(f"The kernels are ready after {time.monotonic() - start:.0f} s")


def warm_up_with_progress() -> None:
    """Get the kernels ready."""
    from mcvo.warmup import warm_up

    warm_up()
