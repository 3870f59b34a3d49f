"""The example data sets: three that ship with the package, and five that are fetched once."""

from __future__ import annotations

import hashlib
import os
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cplm_py._arguments import choice, public
from cplm_py._errors import DataError
from cplm_py.io.readers.r_files import read_r

_UPSTREAM = "https://raw.githubusercontent.com"
_CPLM = "actuaryzhang/cplm/fb421187ecb57c3f728d4d228dbaf29ea4005866"
_GPL = "In a GPL package, so not shipped"
#: Seconds to wait before each further try at a download.
_PAUSES = (0.5, 1.0, 2.0)


@dataclass(frozen=True)
class _DataSet:
    file: str
    description: str
    source: str
    terms: str
    commit: str = ""  # the repository and commit upstream; empty if it is shipped
    sha256: str = ""


_DATA_SETS = {
    "RandHIE": _DataSet(
        "RandHIE.csv.gz",
        "Yearly medical spending and visits of 20,190 person-years",
        "RAND Health Insurance Experiment, as in Cameron and Trivedi (2005), from statsmodels",
        "Public domain",
    ),
    "clrd": _DataSet(
        "clrd.csv",
        "Commercial auto incremental paid losses of 32 insurers",
        "CAS Loss Reserve Database (Meyers and Shi), from chainladder",
        "MPL-2.0, as distributed with chainladder",
    ),
    "guarantees": _DataSet(
        "guarantees.csv",
        "6,000 Spanish motor policies by their two claim counts",
        "Panagou (2020), Table 2",
        "Published counts",
    ),
    "AutoClaim": _DataSet(
        "AutoClaim.RData",
        "Motor insurance claims of 10,296 policies",
        "Yip and Yau (2005), from R's cplm",
        _GPL,
        _CPLM,
        "6a431618792ee86e2f521e995e00283f5bb9cdb3352ab619f3696195ddab36ff",
    ),
    "FineRoot": _DataSet(
        "FineRoot.RData",
        "Fine-root length density of eight apple trees",
        "de Silva et al. (1999), from R's cplm",
        _GPL,
        _CPLM,
        "1f9acfd38ec5cd8fcdb71b111a26982dc4af0dd2c2775519d03b41bfa9d0ef1b",
    ),
    "ClaimTriangle": _DataSet(
        "ClaimTriangle.RData",
        "A ten-year reserving triangle",
        "Peters et al. (2009), from R's cplm",
        _GPL,
        _CPLM,
        "3c3f8622cadbe2241ca9e912c94ce4335cb96e68940c5fc533f349adc9859600",
    ),
    "dataCar": _DataSet(
        "dataCar.rda",
        "67,856 Australian motor policies",
        "de Jong and Heller (2008), from R's insuranceData",
        _GPL,
        "cran/insuranceData/5351f3c8e6fff843c7993b1c1d2669f6c1a58123",
        "830124e270ffd4a77acd70a323a977f675ead52ac492733876810d30220a0869",
    ),
    "bioChemists": _DataSet(
        "bioChemists.rda",
        "Articles by 915 doctoral students in biochemistry",
        "Long (1990), from R's pscl",
        _GPL,
        "cran/pscl/8220d032b199d0a9ce625c6c48a0f714e07bc432",
        "5cf78b1092f9f30527c23eb3591720ede2de4ec00745b8b36a16504ea83adf81",
    ),
}


def list_data() -> pd.DataFrame:
    """The data sets that `load_data` knows, with their sources and terms.

    Examples
    --------
    >>> import cplm_py as cp
    >>> list(cp.list_data().query("shipped").index)
    ['RandHIE', 'clrd', 'guarantees']
    """
    rows = [(not x.commit, x.description, x.source, x.terms) for x in _DATA_SETS.values()]
    return pd.DataFrame(
        rows, pd.Index(_DATA_SETS, name="name"), ["shipped", "description", "source", "terms"]
    )


@public
def load_data(name: str) -> pd.DataFrame:
    """One of the data sets of `list_data`, with R's factor levels.

    One that is not shipped is read from the folder ``CPLM_DATA_DIR`` or from the user's cache
    (``CPLM_CACHE_DIR``, if set). Failing those, it is downloaded into the cache once, from a fixed
    commit on GitHub or from the folder at the address ``CPLM_DATA_URL``. Its SHA-256 is checked.

    Parameters
    ----------
    name : str

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import cplm_py as cp
    >>> cp.load_data("clrd").shape
    (1760, 6)
    """
    entry = _DATA_SETS[choice("name", name, _DATA_SETS)]
    if entry.commit:
        return read_r(_locate(entry), name).reset_index(drop=True)
    package = Path(__file__).resolve().parents[1]
    # A wheel holds the files inside the package; a checkout holds them beside it.
    folder = package / "data" if (package / "data").is_dir() else package.parent / "data"
    # Arrow reads each number to the last bit.
    return pd.read_csv(folder / entry.file, dtype={"GRNAME": "category"}, engine="pyarrow")


def _is_intact(path: Path, entry: _DataSet) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == entry.sha256


def _may_pass(error: Exception) -> bool:
    """Whether another try could succeed: the connection broke, or the server was busy."""
    from requests import exceptions

    if isinstance(error, exceptions.HTTPError) and error.response is not None:
        return error.response.status_code >= 500 or error.response.status_code in (408, 429)
    broken = (exceptions.ConnectionError, exceptions.Timeout, exceptions.ChunkedEncodingError)
    return isinstance(error, broken) or "hash" in str(error)


def _download(url: str, entry: _DataSet, cache: Path) -> Path:
    import pooch

    downloader = pooch.HTTPDownloader(timeout=30)
    pauses = list(_PAUSES)
    while True:
        try:
            digest = f"sha256:{entry.sha256}"
            return Path(pooch.retrieve(url, digest, entry.file, cache, downloader=downloader))
        except (OSError, ValueError) as error:
            if not pauses or not _may_pass(error):
                raise
            time.sleep(pauses.pop(0))


def _locate(entry: _DataSet) -> Path:
    if (folder := os.environ.get("CPLM_DATA_DIR")) and (
        path := Path(folder).expanduser() / entry.file
    ).exists():
        if not _is_intact(path, entry):
            raise DataError(
                f"{path} is not the expected file: its SHA-256 should be {entry.sha256}."
            )
        return path
    import pooch

    cache = Path(os.environ.get("CPLM_CACHE_DIR") or pooch.os_cache("cplm_py")).expanduser()
    if _is_intact(cache / entry.file, entry):
        return cache / entry.file
    mirror = os.environ.get("CPLM_DATA_URL")
    url = (
        f"{mirror.rstrip('/')}/{entry.file}"
        if mirror
        else f"{_UPSTREAM}/{entry.commit}/data/{entry.file}"
    )
    try:
        return _download(url, entry, cache)
    except (OSError, ValueError) as error:
        cause = (
            "the download had the wrong SHA-256"
            if "hash" in str(error)
            else f"the download failed ({type(error).__name__})"
        )
        raise DataError(
            f"{entry.file} is not on this machine, and {cause}. Fetch {url} and put it in {cache}, "
            "or in a folder named by the environment variable CPLM_DATA_DIR."
        ) from None
