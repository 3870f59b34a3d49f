"""Time zones and far dates in formulas."""

import datetime

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import cplm_py as cp

DAYS = pd.to_datetime(["2023-12-31", "2024-01-01", "2024-07-01"])
ZONES = ["Europe/Berlin", "America/Los_Angeles", "Pacific/Auckland", "UTC"]


def values(expression, table, **context):
    design = cp.model_matrix(f"~ 0 + as.numeric({expression})", table, context=context)
    return design.iloc[:, 0].tolist()


@pytest.mark.parametrize("zone", [*ZONES, datetime.timezone(datetime.timedelta(hours=5.5))])
@pytest.mark.parametrize(
    ("expression", "wanted"),
    [
        ("t >= '2024-01-01'", [0, 1, 1]),
        ("'2024-01-01' < t", [0, 0, 1]),
        ("t == '2024-07-01'", [0, 0, 1]),
        ("t %in% c('2023-12-31', '2024-07-01')", [1, 0, 1]),
        ("t == day", [1, 1, 1]),
        ("t == text", [1, 1, 1]),
        ("t == written", [1, 1, 1]),
        ("written == day", [1, 1, 1]),
        ("t == elsewhere", [1, 1, 1]),
        ("t == new_year", [0, 1, 0]),
        ("t == as.Date('2023-12-31') + 1", [0, 1, 0]),
        ("t + 1 == '2024-01-01'", [1, 0, 0]),
        ("t == max(t)", [0, 0, 1]),
        ("t - day", [0, 0, 0]),
        ("t - elsewhere", [0, 0, 0]),
        ("pmin(t, new_year) - min(t)", [0, 1, 1]),
        ("ifelse(t > new_year, new_year, t) == '2024-01-01'", [0, 1, 1]),
        ("findInterval(t, as.Date(c('2024-01-01', '2024-07-01')))", [0, 1, 2]),
        ("cut(t, as.Date(c('2023-12-01', '2024-01-01', '2025-01-01')), right = FALSE)", [1, 2, 2]),
        ("as.Date(t)", [19722, 19723, 19905]),
        ("as.Date(written)", [19722, 19723, 19905]),
        ("as.Date(written, '%Y-%m-%d %H:%M:%S%z')", [19722, 19723, 19905]),
        ("substr(t, 1, 4)", [2023, 2024, 2024]),
    ],
)
def test_a_midnight_stays_in_its_day(zone, expression, wanted):
    times = DAYS.tz_localize(zone)
    table = {
        "t": times,
        "day": DAYS.date,
        "text": DAYS.strftime("%Y-%m-%d"),
        "written": list(map(str, times)),
        "elsewhere": times.tz_convert("Asia/Kolkata"),
    }
    found = values(expression, table, new_year=datetime.date(2024, 1, 1))
    assert found == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("zone", [tz.gettz("Asia/Tokyo"), tz.tzoffset("mine", 5400), tz.tzlocal()])
def test_the_zones_of_dateutil(zone):
    times = pd.Series([datetime.datetime(2024, 1, 1, tzinfo=zone)], dtype=object)
    assert values("t == '2024-01-01'", {"t": times}) == [1]


def test_another_zone_can_be_asked_for():
    table = {"t": DAYS.tz_localize("Europe/Berlin")}
    assert values("as.Date(t, tz = 'UTC')", table) == [19721, 19722, 19904]
    assert values("t == '2023-12-31T23:00:00Z'", table) == [0, 1, 0]
    with pytest.raises(cp.FormulaError, match="'Berlin' is not a time zone"):
        values("as.Date(t, tz = 'Berlin')", table)


def test_a_day_whose_midnight_was_skipped():
    times = pd.to_datetime(["2018-11-03 23:30", "2018-11-04 01:00"])
    assert values("t >= '2018-11-04'", {"t": times.tz_localize("America/Sao_Paulo")}) == [0, 1]


@pytest.mark.parametrize("chunksize", [None, 2])
def test_new_times_are_read_in_the_zone_of_the_model(chunksize, tmp_path):
    times = DAYS.tz_localize("Europe/Berlin")
    table = pd.DataFrame({"t": times.repeat(2), "y": [1, 3, 4, 6, 7, 9]})
    context = {"summer": datetime.date(2024, 7, 1)}
    formula = "y ~ I(t >= '2024-01-01') + I(t >= summer)"
    cp.glm(formula, table, chunksize=chunksize, context=context).save(tmp_path / "m")
    fit = cp.load(tmp_path / "m")
    for new in times, times.tz_convert("UTC"), DAYS, DAYS.astype(str), times.astype(str):
        np.testing.assert_allclose(fit.predict({"t": new}), [2, 5, 8])


def test_a_model_of_dates_reads_zoned_times_by_their_clocks():
    fit = cp.glm("y ~ factor(t)", {"t": DAYS.repeat(2), "y": [1, 3, 4, 6, 7, 9]})
    np.testing.assert_allclose(fit.predict({"t": DAYS.tz_localize("Asia/Tokyo")}), [2, 5, 8])


def test_several_zones_in_one_column():
    times = [pd.Timestamp("2024-01-01", tz=zone) for zone in ("Europe/Berlin", "UTC")]
    with pytest.warns(cp.CplmWarning, match="several zones"):
        assert values("t >= '2024-01-01'", {"t": times}) == [0, 1]
    with pytest.raises(cp.DataError, match="zone Europe/Berlin in chunk 1.*zone UTC"):
        cp.glm("y ~ t", lambda: (pd.DataFrame({"t": [x, x], "y": [1, 2]}) for x in times))


@pytest.mark.parametrize(
    "ends",
    [
        ["2024-01-01", "9999-12-31"],
        [datetime.date(2024, 1, 1), datetime.date.max],
        [pd.Timestamp("2024-01-01"), datetime.datetime(9999, 12, 31, 23, 59, 59)],
        np.array(["2024-01-01", "9999-12-31"], dtype="M8[D]"),
        pd.Series(np.array(["2024-01-01", "9999-12-31"], "M8[s]")).dt.tz_localize("+01:00"),
    ],
    ids=["text", "dates", "times", "numpy", "zoned"],
)
def test_the_open_ended_date(ends):
    assert values("as.Date(end)", {"end": ends}) == [19723, 2932896]
    assert values("end >= '9999-12-31'", {"end": ends}) == [0, 1]


def test_far_dates_in_another_format_and_a_named_zone():
    assert values("as.Date(end, '%d/%m/%Y')", {"end": ["31/12/9999"]}) == [2932896]
    times = pd.Series(np.array(["9999-12-30T23"], "M8[s]")).dt.tz_localize("UTC")
    assert values("end == '9999-12-31'", {"end": times.dt.tz_convert("Europe/Berlin")}) == [1]
