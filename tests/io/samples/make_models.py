"""Wrote the .cplm files here, with the release that had no time zones. Never run it again."""

import datetime
import decimal

import pandas as pd
import pyarrow as pa

import cplm_py as cp

if __name__ == "__main__":
    days = pd.to_datetime(["2023-12-31", "2024-01-01", "2024-01-02"]).repeat(2)
    amounts = [decimal.Decimal(x) for x in ("2.50", "10.00", "250.00") for _ in range(2)]
    table = pd.DataFrame(
        {
            "y": [1, 3, 4, 6, 7, 9],
            "t": days.tz_localize("Europe/Berlin"),
            "day": [datetime.date(2020, 1, x) for x in (1, 1, 2, 2, 4, 4)],
            "amount": amounts,
            "backed": pd.array(amounts, pd.ArrowDtype(pa.decimal128(9, 2))),
        }
    )
    cp.glm("y ~ I(t >= '2024-01-01')", table).save("compared_in_utc.cplm")
    cp.glm("y ~ factor(as.Date(t))", table).save("days_in_utc.cplm")
    cp.glm("y ~ backed", table).save("decimals_as_levels.cplm")
    cp.glm("y ~ amount + day", table).save("rows_as_text.cplm", include_data=True)
