"""Inner kernels have no machine code of their own, and behave as if they had."""

import numba
import numpy as np
import pytest

from nsda_stream.jit.compiled import blas_kernel, inner_kernel, kernel, lane_kernel


@lane_kernel
def checked(value):
    if value < 0:
        raise ValueError("negative")
    print("checked", value)
    return value


@blas_kernel
def square(matrix, out):
    np.dot(matrix, matrix, out)


@inner_kernel
def trace(matrix, out):
    square(matrix, out)
    return checked(out[0, 0] + out[1, 1])


def test_nested_inner_kernels_compute_print_and_raise(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    entry, out = kernel(lambda matrix, out: trace(matrix, out)), np.empty((2, 2))
    assert entry(np.array([[1.0, 2.0], [3.0, 4.0]]), out) == 29
    assert capsys.readouterr().out == "checked 29.0\n"
    with pytest.raises(ValueError, match="negative"):
        entry(np.array([[0.0, 1.0], [-1.0, 0.0]]), out)
    for inner in (checked, square, trace):
        (result,) = inner.overloads.values()
        assert not getattr(result.library, "_compiled", False)
