import io
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from catalogue import RELEASED, SAVED, numbers
from saved_cases import CASES, TABLE, answers
from support import policies

import cplm_py as cp
from cplm_py.results import records

DATA = policies()


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("v*/*.cplm")), ids=lambda x: f"{x.parent.name}-{x.stem}"
)
def test_files_of_every_release_open(path, tmp_path):
    fit, expected = cp.load(path), json.loads(path.with_suffix(".json").read_text())
    assert type(fit).__name__ == expected["class"]
    fit.save(tmp_path / "again", include_data=path.stem.endswith("_with_rows"))
    assert repr(cp.load(tmp_path / "again")) == repr(fit)
    for key, values in numbers(fit, expected["rows"]).items() if "coef" in expected else ():
        np.testing.assert_allclose(
            values, expected[key], rtol=1e-9, atol=1e-3 * (path.stem == "gini")
        )
    for key, values in answers(fit).items() if "answers" in expected else ():
        np.testing.assert_allclose(values, expected["answers"][key], rtol=1e-7, atol=1e-12)
    if path.stem.endswith("_with_rows") and isinstance(fit, cp.Fit):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cp.CplmWarning)
            again = fit.update()
        if isinstance(fit, cp.GLMNet):
            np.testing.assert_allclose(again.beta, fit.beta, atol=1e-6)
        elif not isinstance(fit, cp.BCPLM):  # whose chains magnify another machine's rounding
            assert again.loglik == pytest.approx(fit.loglik, nan_ok=True)


@pytest.mark.parametrize("folder", sorted(SAVED.glob("v*")), ids=lambda x: x.name)
def test_each_released_format_has_a_file_of_each_class(folder):
    assert set(RELEASED) <= {path.stem for path in folder.glob("*.cplm")}


def test_the_files_hold_every_kind_of_record():
    texts = "".join(zipfile.Path(x, "model.json").read_text() for x in SAVED.glob("v*/*.cplm"))
    tags = {*records.RECORDS, *records.READERS, *records.CONVENTIONS}
    assert {tag for tag in tags if f'"{tag}"' not in texts} == set()


def test_every_tag_leads_to_its_record_and_back():
    for table in (records.RECORDS, records.READERS):
        assert [records.tag_of(records.find(tag, table)) for tag in table] == list(table)
    for fitter in records.CONVENTIONS:
        assert records.find(fitter, records.CONVENTIONS).fitter == fitter


@pytest.mark.parametrize("name", CASES)
def test_every_record_that_a_result_holds_has_a_tag(name, path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.CplmWarning)
        fit = CASES[name](TABLE)
    fit.save(path, include_data=True)
    np.testing.assert_equal(answers(cp.load(path)), answers(fit))
    fit.save(path)
    assert repr(cp.load(path)) == repr(fit)


@pytest.fixture
def path(tmp_path):
    cp.cpglm("y ~ x + a", DATA, weights=DATA.z).save(tmp_path / "model.cplm")
    return tmp_path / "model.cplm"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {x: archive.read(x) for x in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)


def test_rows_are_left_out(path):
    with zipfile.ZipFile(path) as archive:
        arrays = [np.load(archive.open(x)) for x in archive.namelist() if x.endswith(".npy")]
    assert max(array.size for array in arrays) < 50
    with pytest.raises(cp.ArgumentError, match="without its argument weights"):
        cp.load(path).update(data=DATA)
    assert cp.load(path).update(data=DATA, weights="z").loglik == cp.load(path).loglik


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda d: d.convert_dtypes().set_index(["g", "b"], drop=False),
        lambda d: d.assign(a=pd.Categorical(d.a, list("wvu"))).set_axis(
            pd.date_range("2020", periods=400)
        ),
    ],
)
def test_rows_of_any_table_can_be_kept(convert, path):
    knots = np.array([1.5, 2.5])
    fit = cp.cpglm("y ~ ns(z, knots = knots) + a", convert(DATA), context={"knots": knots})
    fit.save(path, include_data=True)
    loaded = cp.load(path)
    assert list(loaded.fitted().items()) == list(fit.fitted().items())
    assert loaded.update(". ~ . + b").loglik == fit.update(". ~ . + b").loglik


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(cp.ArgumentError, match="holds no code"):
        cp.cpglm("y ~ f(x)", DATA, context={"f": lambda x: x}).save(path)

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(cp.CplmError, match="Cannot write.*No space"):
        cp.cpglm("y ~ x", DATA).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_damage_is_refused_or_harmless(path):
    whole, want = path.read_bytes(), repr(cp.load(path))
    for at in range(0, len(whole), len(whole) // 60):
        path.write_bytes(whole[:at])
        with pytest.raises(cp.DataError, match="damaged"):
            cp.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        try:
            assert repr(cp.load(path)) == want
        except cp.DataError as error:
            assert "damaged" in str(error) or "too large" in str(error)


def pickled(_):
    stream = io.BytesIO()
    np.save(stream, np.array([{}], dtype=object))
    return stream.getvalue()


@pytest.mark.parametrize(
    ("member", "change", "words"),
    [
        ("model.json", lambda x: x.replace(b'"version": 2', b'"version": 99'), "newer cplm_py"),
        ("model.json", lambda x: x.replace(b"models.call.Call", b"os.system"), "names 'os.system'"),
        (
            "model.json",
            lambda x: x.replace(b"models.call.Call", b"models.call.caller_scope"),
            "it names",
        ),
        (
            "model.json",
            lambda x: x.replace(b'"function": "cpglm"', b'"function": "load"'),
            "no fitter",
        ),
        ("model.json", lambda x: b"[" * 100_000, "damaged"),
        ("0.npy", pickled, "does not match its header"),
        ("0.npy", lambda x: bytes(3_000_000), "too large"),
    ],
    ids=range(7),
)
def test_foreign_content_is_refused(member, change, words, path):
    rewrite(path, member, change)
    with pytest.raises(cp.DataError, match=words):
        cp.load(path, max_bytes=2_000_000)
