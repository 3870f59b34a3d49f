import dataclasses
import functools
import hashlib
import http.server
import threading

import pandas as pd
import pytest
import rdata
from support import upstream

import cplm_py as cp
from cplm_py.io import datasets

#: What goes wrong with the server's next answers.
TROUBLES = []


def test_shipped_data():
    assert cp.load_data("RandHIE").shape == (20190, 45)
    assert cp.load_data("clrd").GRNAME.cat.categories.size == 32
    assert cp.load_data("guarantees").policies.sum() == 6000
    assert len(cp.list_data()) == 8
    with pytest.raises(cp.ArgumentError, match="Did you mean 'AutoClaim'"):
        cp.load_data("autoclaim")


def test_factor_levels_are_those_of_r():
    assert list(upstream("FineRoot").Stock.cat.categories) == ["M26", "MM106", "Mark"]
    claims = upstream("AutoClaim")
    assert list(claims.CAR_USE.cat.categories) == ["Private", "Commercial"]
    assert claims.IN_YY.sum() == 2812 and claims.PLCYDATE.dtype.kind == "M"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server that holds a stand-in for FineRoot, and the paths asked of it."""
    served, asked = tmp_path / "FineRoot.RData", []
    table = pd.DataFrame(
        {"Zone": pd.Categorical(["Outer", "Inner"], ["Outer", "Inner"]), "RLD": [0.0, 1]}
    )
    rdata.write_rda(served, {"FineRoot": table})
    entry = dataclasses.replace(
        datasets._DATA_SETS["FineRoot"], sha256=hashlib.sha256(served.read_bytes()).hexdigest()
    )
    TROUBLES.clear()
    monkeypatch.setattr(datasets, "_PAUSES", (0, 0, 0))
    monkeypatch.setitem(datasets._DATA_SETS, "FineRoot", entry)

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            match TROUBLES.pop(0) if TROUBLES else None:
                case "busy":
                    self.send_error(503)
                case "cut short":
                    self.send_response(200)
                    self.send_header("Content-Length", "1000")
                    self.end_headers()
                case None:
                    super().do_GET()

        def log_message(self, *_):
            pass

    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("CPLM_DATA_URL", f"http://127.0.0.1:{running.server_port}")
        monkeypatch.setenv("CPLM_CACHE_DIR", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("CPLM_DATA_DIR", raising=False)
        yield served, asked
        running.shutdown()


def test_downloads_once(server):
    for _ in range(2):
        assert list(cp.load_data("FineRoot").Zone.cat.categories) == ["Outer", "Inner"]
    assert server[1] == ["/FineRoot.RData"]


def test_a_local_folder_needs_no_download(server, monkeypatch):
    served, asked = server
    monkeypatch.setenv("CPLM_DATA_DIR", str(served.parent))
    assert len(cp.load_data("FineRoot")) == 2 and not asked
    served.write_bytes(b"other")
    with pytest.raises(cp.DataError, match="not the expected file"):
        cp.load_data("FineRoot")


def test_a_wrong_download_is_not_kept(server):
    server[0].write_bytes(b"other")
    with pytest.raises(cp.DataError, match="wrong SHA-256"):
        cp.load_data("FineRoot")
    assert not list((server[0].parent / "cache").iterdir())


def test_a_failed_download_says_which_file_to_put_where(server):
    server[0].unlink()
    with pytest.raises(cp.DataError, match=r"FineRoot.RData and put it in .*cache.*CPLM_DATA_DIR"):
        cp.load_data("FineRoot")
    assert len(server[1]) == 1


def test_a_download_is_tried_again(server):
    TROUBLES.extend(["busy", "hung up", "cut short"])
    assert len(cp.load_data("FineRoot")) == 2
    assert len(server[1]) == 4


def test_a_download_is_not_tried_for_ever(server):
    TROUBLES.extend(["busy"] * 9)
    with pytest.raises(cp.DataError, match="download failed"):
        cp.load_data("FineRoot")
    assert len(server[1]) == 4
