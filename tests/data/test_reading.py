import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsv.data import grid, read_returns
from torchsv.data.checks import check_returns
from torchsv.errors import DataError

PRICES = [1000.5, 1010.25, 990.0, 1005.75]
RETURNS = 100 * np.diff(np.log(PRICES))
DAYS = ["2024-01-15", "2024-01-16", "2024-01-17", "2024-01-18"]


def rows(form, order=1):
    return "".join(
        form.format(d=pd.Timestamp(d), p=p, c=f"{p}".replace(".", ",")) + "\n"
        for d, p in list(zip(DAYS, PRICES, strict=True))[::order]
    )


LAYOUTS = {
    "adjusted close": "Date,Open,Close,Adj Close,Volume\n" + rows("{d:%Y-%m-%d},1,2,{p},300"),
    "upper case": "DATE,OPEN,CLOSE\n" + rows("{d:%Y-%m-%d},7,{p}"),
    "tabs": "date\tA\n" + rows("{d:%Y/%m/%d}\t{p}"),
    "decimal commas": "sep=;\nDate;Closing price;\n" + rows("{d:%d.%m.%Y};{c};"),
    "thousands, newest first": '\ufeff"Date","Price"\n' + rows('"{d:%d/%m/%Y}","{p:,.2f}"', -1),
    "currency": "Date, Close/Last\n" + rows("{d:%m/%d/%Y}, ${p}"),
    "title and footer": "Daily prices\n\n,A\n" + rows("{d:%Y%m%d},{p}") + "\nCopyright 2024\n",
    "empty rows": "date,A\n" + rows("{d:%d %b %Y},{p}\n,"),
    "header rows": "Price,Close,Volume\nTicker,A,A\nDate,,\n" + rows("{d:%Y-%m-%d},{p},5"),
    "long": "date,ticker,close\n" + rows("{d:%Y-%m-%d},A,{p}"),
    "no dates": "A\n" + rows("{p}"),
    "holidays": "date,A\n2024-01-12,.\n" + rows("{d:%Y-%m-%d},{p}"),
}


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding_used="utf-8", **options):
        (tmp_path / "file.csv").write_text(text, encoding_used)
        return read_returns(tmp_path / "file.csv", **options)

    return from_text


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_returns(layout, read):
    found = read(LAYOUTS[layout])
    np.testing.assert_allclose(found.table, RETURNS[:, None])
    assert layout == "no dates" or list(found.table.index) == list(pd.to_datetime(DAYS[1:]))
    assert found.notices


def test_workbooks_parquet_and_several_files(tmp_path):
    for name, write in [("A", "to_excel"), ("B", "to_parquet")]:
        getattr(pd.DataFrame({name: PRICES}, pd.to_datetime(DAYS).rename("date")), write)(
            tmp_path / f"{name}.{'xlsx' if name == 'A' else 'parquet'}"
        )
    table = read_returns(tmp_path / "A.xlsx", tmp_path / "B.parquet").table
    assert list(table) == ["A", "B"]
    np.testing.assert_allclose(table, np.tile(RETURNS[:, None], 2))


@given(
    seed=st.integers(0, 1000),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    dates=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%Y%m%d", "%d-%b-%Y", "%b %d, %Y"]),
    missing=st.sampled_from(["", "NA", "#N/A", "null", "NaN"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    order=st.sampled_from([1, -1]),
    quoting=st.sampled_from([0, 1]),
)
def test_a_table_reads_back_in_any_dialect(
    tmp_path_factory, seed, separator, decimal, dates, missing, encoding, ending, order, quoting
):
    table = pd.DataFrame(
        np.random.default_rng(seed).normal(size=(25, 2)).round(5),
        pd.bdate_range("2021-03-01", periods=25),
        ["Nestlé", "B"],
    )
    table.iloc[seed % 25, 1] = np.nan
    path = tmp_path_factory.mktemp("dialect") / "file.csv"
    options = {"sep": separator, "decimal": decimal, "date_format": dates, "na_rep": missing, "encoding": encoding}
    table[::order].to_csv(path, index_label="Date", lineterminator=ending, quoting=quoting, **options)
    pd.testing.assert_frame_equal(
        read_returns(path).table, table, check_names=False, check_freq=False, check_index_type=False
    )


@pytest.mark.parametrize(
    ("body", "message", "options"),
    [
        ("01/02/2024,10\n02/03/2024,11\n03/04/2024,12\n", "--date-order", {"date_order": "day-first"}),
        ("2024-01-15,10\n2024-01-16,11\n2024-01-16,12\n", r"(?i)lines? .*4.*--repeated", {"repeated": "last"}),
        (
            "2024-01-15,10\n2024-01-16,shut\n2024-01-17,12\n2024-01-18,12.5\n",
            r"(?i)line 3.*--missing",
            {"missing": ["shut"]},
        ),
        (
            "2024-01-15,10\n2024-01-16,0\n2024-01-17,12\n2024-01-18,12.5\n",
            r"(?i)line 3.*--bad-prices",
            {"bad_prices": "missing"},
        ),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, body, message, options):
    with pytest.raises(DataError, match=message):
        read(f"date,close\n{body}")
    assert len(read(f"date,close\n{body}", **options).table)


def test_gaps_follow_their_rule(read):
    text = "date,A,B\n2024-01-15,100,50\n2024-01-16,101,\n2024-01-17,102,52\n2024-01-18,101,53\n"
    assert read(text).table["B"].isna().tolist() == [True, True, False]
    assert read(text, gaps="keep").table["B"].iloc[1] == pytest.approx(100 * np.log(52 / 50))
    assert read(text, gaps="common").table["A"].iloc[0] == pytest.approx(100 * np.log(1.02))


def test_a_split_and_an_oversized_file(read, monkeypatch):
    prices = pd.Series(
        100 + np.sin(np.arange(60.0)), pd.bdate_range("2024-01-01", periods=60, name="date"), name="close"
    )
    prices.iloc[30:] /= 2
    assert "split" in read(prices.to_csv()).warnings[0]
    monkeypatch.setattr(grid, "MAX_BYTES", 100)
    with pytest.raises(DataError, match="limit"):
        read(prices.to_csv())


def test_unusable_series_are_named():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["A", "B"])
    for bad, message in [
        (table.assign(B=0.5), "B"),
        (table.assign(B=table["A"]), "identical.*A.*B"),
        (table[:5], "Too few days"),
    ]:
        with pytest.raises(DataError, match=message):
            check_returns(bad)
    table.iloc[10:40, 0] = 0
    assert "zero" in check_returns(table)[0]


@pytest.mark.parametrize(
    ("name", "series", "says"),
    [
        ("yahoo_JPM.csv", 1, "Adj Close"),
        ("yfinance_multi_ticker.csv", 3, "Adj Close"),
        ("stooq_spx_d.csv", 1, "Close"),
        ("investing_sp500.csv", 1, "Price"),
        ("nasdaq_com_AAPL.csv", 1, "Close/Last"),
        ("nasdaq_nordic_FSKRS_semicolon.csv", 1, "Closing price"),
        ("fred_DEXUSEU.csv", 1, "prices"),
        ("ecb_eurofxref-hist.csv", 30, "Left out 11"),
        ("french_factors_daily.CSV", 4, "returns"),
        ("french_49_industries_monthly.CSV", None, "first"),
        ("crsp_long.csv", 3, "RETX"),
        ("bloomberg_SPX_Index.xlsx", 1, "PX_LAST"),
    ],
)
def test_real_downloads(shared, name, series, says):
    found = read_returns(shared / "data" / "downloads" / name)
    assert series in (None, found.table.shape[1])
    assert says in " ".join(found.notices)
    assert found.table.index.is_monotonic_increasing
    assert found.table.min(axis=None) > -99
