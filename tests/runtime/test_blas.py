"""The limit on the threads of BLAS."""

import threadpoolctl

from jaxrtp._runtime.blas import one_blas_thread


def n_threads():
    return {
        each["num_threads"]
        for each in threadpoolctl.threadpool_info()
        if each["user_api"] == "blas"
    }


def test_fits_that_overlap_leave_the_process_as_it_was():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = n_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert 1 in n_threads()
        assert n_threads() == before
