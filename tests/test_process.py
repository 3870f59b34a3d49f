"""What a call must leave as it found it, and the counts that are refused before any work."""

import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from support import policies

import cplm_py as cp
from cplm_py._threads import one_blas_thread

DATA = policies(120)


def test_no_module_changes_the_filters_of_warnings():
    """They belong to the whole process, so threads that overlap restore each other's."""
    for path in Path(cp.__file__).parent.rglob("*.py"):
        source = path.read_text("utf-8")
        assert not any(x in source for x in ("catch_warnings", "simplefilter", "filterwarnings"))


def test_fits_in_threads_leave_warnings_on():
    before = list(warnings.filters)
    threads = [threading.Thread(target=cp.cplm, args=("y ~ x", DATA)) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert warnings.filters[-len(before) :] == before
    assert ("ignore", None, Warning, None, 0) not in warnings.filters


def test_overlapping_limits_give_blas_its_threads_back():
    def threads():
        return {
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        }

    first = one_blas_thread()
    second = one_blas_thread()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before


@pytest.mark.filterwarnings("ignore::cplm_py.CplmWarning")
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | g)"])
def test_too_many_simulations(formula):
    fit = cp.cplm(formula, DATA, p=1.5)
    with pytest.raises(cp.ArgumentError, match="from 1 to 1,000,000"):
        fit.simulate(10**8)
    with pytest.raises(cp.ArgumentError, match="600,000,000 values.*500,000,000"):
        fit.simulate(10**6, newdata=policies(600))


@pytest.mark.parametrize("count", [10**8 + 1, 10**400, np.inf, np.nan])
def test_too_many_draws(count):
    with pytest.raises(cp.ArgumentError, match="from 0 to 100,000,000"):
        cp.rtweedie(count, 1, 1, 1.5)


def test_a_count_with_no_limit_of_its_own_must_fit_in_64_bits():
    assert cp.glm("y ~ x", DATA, chunksize=2**63 - 1).nobs == 120
    with pytest.raises(cp.ArgumentError, match="chunksize must be a whole number from 1 to"):
        cp.glm("y ~ x", DATA, chunksize=2**63)


def test_a_long_range_is_refused_unexpanded():
    counts = cp.glm("w ~ x", DATA, family="poisson")
    many = range(10**30)
    with pytest.raises(cp.ArgumentError, match="at most 100,000"):
        counts.predict(type="prob", at=many)
    with pytest.raises(cp.ArgumentError, match="at most 1,000"):
        cp.frequency_check(counts, breaks=many)
    with pytest.raises(cp.ArgumentError, match="at most 500"):
        cp.profile_p(cp.cpglm("y ~ x", DATA), many)
