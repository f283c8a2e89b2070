import platform

import psutil
import pytest

from pairlock.common.platform.memory import release_freed_memory


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc can be asked")
def test_holes_between_blocks_in_use_go_back_to_the_system():
    blocks = [b"x" * (100_000 + number) for number in range(1000)]
    kept = blocks[::20]
    del blocks
    before = psutil.Process().memory_info().rss
    release_freed_memory()
    assert before - psutil.Process().memory_info().rss > 50e6 and len(kept) == 50
