"""A kernel runs whatever is wrong with numba's cache."""

import errno
from unittest import mock

import pytest
from numba.core import caching

from ce_groundstate.model.kernel import compiled


def double(x):
    return 2 * x


def test_no_folder_can_be_written(monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", mock.Mock(side_effect=PermissionError))
    kernel = compiled()(double)
    assert kernel(2) == 4 and kernel.stats.cache_path is None


@pytest.mark.parametrize("step", ["load", "save"])
def test_the_cache_fails_later(monkeypatch, tmp_path, step):
    failing = mock.Mock(side_effect=OSError(errno.EDQUOT, "Disk quota exceeded"))
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(caching.IndexDataCacheFile, step, failing)
    assert compiled()(double)(2) == 4 and failing.called


def test_a_good_cache_is_used(monkeypatch, tmp_path):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    first, second = compiled()(double), compiled()(double)
    assert first(2) == second(2) == 4 and second.stats.cache_hits
