"""Where compiled code is kept, and what happens when it cannot be."""

import gc
import importlib
import sys

import numba
import pytest

import cplm_py as cp
from cplm_py import _compiled

CALLER = """
from cplm_py._compiled import entry, pointer
from scratch_callee import factor

@entry
def scaled(x):
    return factor() * x

def halved(x):
    return x / 2

half = pointer(halved, 1.0)
"""
CALLEE = "from cplm_py._compiled import inner\n\n@inner\ndef factor():\n    return {}\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "scratch_caller.py").write_text(CALLER)

    def fresh(factor):
        (tmp_path / "scratch_callee.py").write_text(CALLEE.format(factor))
        for name in ("scratch_caller", "scratch_callee"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        return importlib.import_module("scratch_caller").scaled

    return fresh


def test_a_change_in_a_called_file_is_compiled_again(load):
    assert load(2.0)(1.0) == 2
    again = load(2.0)
    assert again(1.0) == 2 and again.stats.cache_hits
    assert load(3.0)(1.0) == 3 and gc.isenabled()


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's")
def test_a_read_only_install_uses_the_users_cache_or_none(load, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # a file, so that not even root can write into it
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    assert load(2.0)(1.0) == 2 and list((tmp_path / "user").rglob("*.nbi"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    monkeypatch.setattr(_compiled, "_warned", [])
    with pytest.warns(cp.CplmWarning, match="NUMBA_CACHE_DIR"):
        assert load(5.0)(1.0) == 5


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["emptied", "cut short", "names a module that has moved"])
def test_an_unreadable_cache_is_rebuilt(load, tmp_path, suffix, damage):
    load(2.0)(1.0)
    files = list(tmp_path.rglob(f"*.{suffix}"))
    assert len(files) == 2
    for file in files:
        spoilt = {"emptied": b"", "cut short": file.read_bytes()[:60]}
        file.write_bytes(spoilt.get(damage, b"cmoved_module\nThing\n."))
    assert load(2.0)(1.0) == 2
    assert sys.modules["scratch_caller"].half.ctypes(3.0) == 1.5
    again = load(2.0)
    assert again(1.0) == 2 and again.stats.cache_hits
    assert sys.modules["scratch_caller"].half.cache_hits
