from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from bayes_pjsb.threads import one_blas_thread


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("leaves_first", [0, 1])
def test_overlapping_threads_have_one_blas_thread_and_the_process_gets_its_own_back(leaves_first):
    def set_limit():
        threadpool_limits(2, "blas")

    with threadpool_limits(None), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        # From a thread that then ends, since one that lives keeps the sole right to change the limit.
        with ThreadPoolExecutor(1) as brief:
            brief.submit(set_limit).result()
        if blas_threads() != {2}:
            pytest.skip("This BLAS has no limit for the whole process")
        users = [(one, one_blas_thread()), (other, one_blas_thread())]
        for thread, block in users:
            thread.submit(block.__enter__).result()
        for thread, block in (users[leaves_first], users[1 - leaves_first]):
            assert thread.submit(blas_threads).result() == {1}
            thread.submit(block.__exit__, None, None, None).result()
        assert blas_threads() == {2}
        with threadpool_limits(1, "blas"):
            assert blas_threads() == {1}
