"""A file as people save it reads as the clean one, or is refused with its cause."""

import io
import os
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import jaxdet as jd
from jaxdet.recordings.reading import open_recording
from jaxdet.recordings.table import Layout

NETWORK = jd.Network([-1, 0, 1], 6)
WORDS = np.random.default_rng(0).integers(-1, 4, (20, 6))
READINGS = np.where(WORDS < 0, np.nan, np.random.default_rng(1).normal(0, 9, WORDS.shape).round(2))
NAMES = ["Küche", "s 2", "c", "d", "e", "f"]


def text(values=WORDS, delimiter=",", cell="{:g}", gap=None, header=None, lead=None, end="\n"):
    def show(value):
        return (
            gap
            if gap is not None and (np.isnan(value) or (value == -1 and values is WORDS))
            else cell.format(value)
        )

    rows = [[lead(i), *map(show, r)] if lead else map(show, r) for i, r in enumerate(values)]
    return "".join(delimiter.join(row) + end for row in ([header] if header else []) + rows)


def saved(writer, *arguments, **options):
    buffer = io.BytesIO()
    writer(buffer, *arguments, **options)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, network=NETWORK, first_word=None, **layout):
        path = tmp_path / "recording"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with open_recording(path, Layout(**layout), network) as recording:
            read.names, read.notes = recording.names, recording.table.notes
            return np.vstack(list(recording.words(first_word) if network else recording.readings()))

    return read


def forms(values):
    named = text(values, header=NAMES)
    return {
        "clean": text(values),
        "no last line ending": text(values).strip(),
        **{name: named.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
        "mark before a number": text(values).encode("utf-8-sig"),
        "windows": text(values, end="\r\n"),
        "old mac": text(values, end="\r"),
        "tabs": text(values, "\t", gap="", header=NAMES),
        "spaces": text(values, "  ", cell="{:8g}"),
        "padding": text(values, " , ", header=NAMES),
        "semicolons": text(values, ";", cell="{:.2f}", header=NAMES).replace(".", ","),
        "tabs and commas": text(values, "\t", cell="{:.2f}").replace(".", ","),
        "quoted commas": text(values, "|", cell='"{:.2f}"').replace(".", ",").replace("|", ","),
        "excel's hint": "sep=;\n" + text(values, ";"),
        "blank rows": "\n" + text(values, end="\n\n") + ",,,,,\n",
        "comments": "# by hand\n% matlab\n" + text(values, end="\n# more, 1, 2\n"),
        "title": "Run 7, basement\n\n" + named,
        "padded title": "Run 7,,,,,\n" + named,
        "title alone": "Run 7\n" + text(values, " "),
        "pandas": text(values, header=["", *"012345"], lead=str, gap=""),
        "numbered header": text(values, header=list("012345")),
        "r": text(
            values, " ", header=[f'"{n}"' for n in NAMES], lead=lambda i: f'"{i + 1}"', gap="NA"
        ),
        "numbers for names": text(values, header=["time", *"713529"], lead=str),
        "index": text(values, lead=str),
        "seconds": text(values, lead=lambda i: f"{100 + i * 0.63:.2f}"),
        "timestamps": text(
            values, header=["when", *NAMES], lead=lambda i: f"2024-01-02 10:00:{i:02}"
        ),
        "date and time": text(values, " ", lead=lambda i: f"2024-01-02 10:00:{i:02}"),
        "decimals": text(values, cell="{:.2f}"),
        "exponents": text(values, " ", cell="{:.18e}"),
        **{f"gaps as {gap!r}": text(values, gap=gap) for gap in ("", "NA", "NaN", "#N/A")},
        "npy": saved(np.save, values),
        "npz": saved(np.savez_compressed, data=values, rate=2.0),
        "mat": saved(savemat, {"data": values, "note": "basement"}),
    }


@pytest.mark.parametrize("form", forms(WORDS))
def test_every_form_reads_as_the_clean_one(read, form):
    np.testing.assert_array_equal(read(forms(WORDS)[form]), WORDS)
    np.testing.assert_array_equal(read(forms(READINGS)[form], None), READINGS)
    if form in ("utf-16", "cp1252", "title", "r", "timestamps"):
        assert read.names == NAMES


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        (
            text(np.where(WORDS < 0, -1, WORDS + 1)),
            r"line \d+.*numbered from 1.*--first-word 1",
            {"first_word": 1},
        ),
        (text(WORDS.T), "transposed.*--transpose", {"transpose": True}),
        (text(WORDS.T, lead=NAMES.__getitem__), "--transpose", {"transpose": True}),
        (saved(np.save, WORDS.T), "--transpose", {"transpose": True}),
        (
            saved(np.savez, a=WORDS, b=WORDS.T),
            r"several arrays: a \(20, 6\).*--array",
            {"array": "a"},
        ),
        (saved(savemat, {"a": WORDS, "b": WORDS.T}), "several arrays.*--array", {"array": "a"}),
        (text(gap="127"), r"line \d+, column \d: 127 .*--missing", {"missing": "127"}),
        (text(gap="?"), r"line \d+, column \d: '\?' .*--missing", {"missing": "?"}),
        (text(lead=lambda i: "2"), "7 columns.*--drop-columns", {"drop_columns": "1"}),
        (text(header=["k", *NAMES], lead=lambda i: "2"), "--drop-columns", {"drop_columns": "k"}),
        (text(header=list("987654")), "line 1.*--header", {"header": True}),
        ("1,2\n" + text(), "line 1 is ragged.*--skip-rows", {"skip_rows": 1}),
    ],
    ids=lambda value: value if isinstance(value, str) and "--" in value else "",
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, content, message, cure):
    with pytest.raises(ValueError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **cure), WORDS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(READINGS), "line 1, column 1.*--baseline"),
        (text() * 20 + "1,2,3\n", "line 401 is ragged"),
        (text() * 20 + "1,2,3,0,1,2,3\n", "line 401 is ragged"),
        (text(end=",\n") * 20 + "1,2,3,0,1,2,3\n", "line 401.*ragged"),
        ("1,2,x,0,1,2\n" + text(), "line 1, column 3: 'x'"),
        (text() + "1,2,1_0,0,1,2\n", "'1_0' is not a number"),
        (text() + "#DIV/0!,2,1,0,1,2\n", "line 21, column 1: '#DIV/0!'"),
        (text(lead=str) + "Total,2,1,0,1,2,1\n", "line 21 is a 'Total'"),
        ("", "no rows of numbers"),
        (",".join(NAMES), "no rows of numbers"),
        (b"MATLAB 7.3 MAT-file" + bytes(600), "damaged"),
        (saved(np.save, np.array([{}, {}])), "no plain matrix"),
        (saved(np.save, WORDS * 1j), "no plain matrix"),
        (saved(np.save, np.zeros((2, 2, 6))), r"shape \(2, 2, 6\)"),
        (saved(np.save, WORDS)[:-9], "cut short"),
        (saved(np.savez, WORDS)[:-9], "cut short"),
        (
            saved(
                np.lib.format.write_array_header_1_0,
                {"descr": "<f8", "fortran_order": False, "shape": (10**9, 6)},
            ),
            "at most 268,435,456",
        ),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary data"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_faulty_file_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_delimiter_may_end_each_line(read):
    np.testing.assert_array_equal(read(text(end=",\n", header=NAMES)), WORDS)


def test_commas_that_may_mark_thousands_are_not_guessed(read):
    with pytest.raises(ValueError, match=r"line 1.*'1,234'.*--decimal"):
        read("1,234\t7\n5,678\t3\n", None)
    assert read("1,234\t7\n5,678\t3\n", None, decimal=".")[0, 0] == 1234
    assert read("1,234\t7\n5,678\t3\n", None, decimal=",")[0, 0] == 1.234
    with pytest.raises(ValueError, match=r"line 2.*'1\.234'.*--decimal"):
        read("3,5;7\n1.234;3\n", None)


def test_a_time_among_the_readings_is_not_taken_for_a_sensor(read):
    content = text(np.column_stack([READINGS, 1000 + 630 * np.arange(20)]))
    np.testing.assert_array_equal(read(content, None), READINGS)
    assert "column 7 as an index or a time" in read.notes[0]
    np.testing.assert_array_equal(read(content, None, drop_columns="7"), READINGS)


def test_text_is_read_only_as_far_as_it_is_used(tmp_path):
    (tmp_path / "long.csv").write_text(text() * 100 + "broken\n")
    with open_recording(tmp_path / "long.csv", Layout(), NETWORK) as recording:
        assert len(next(recording.words(None))) == 1024


def test_a_likely_mistake_about_the_kind_of_values_is_noted(read):
    read(text())
    assert read.notes == []
    read(text(), None)
    assert "look like words" in read.notes[0]
    read(text(), jd.Network(range(7), 6))
    assert "No word is 7" in read.notes[0]


@pytest.mark.parametrize(
    ("stamp", "node"), [("{}.0{}", "{}"), ("2024-01-02 10:00:{:02}.0{}", "node{}")]
)
def test_a_long_log_is_pivoted_or_refused(read, stamp, node):
    def log(values):
        return "time,node,value\n" + "".join(
            f"{stamp.format(t, s)},{node.format(s + 7)},{value}\n"
            for (t, s), value in np.ndenumerate(values)
            if not np.isnan(value)
        )

    np.testing.assert_array_equal(read(log(READINGS), None, long="time,2,value"), READINGS)
    with pytest.raises(ValueError, match=r"\(node\) cycles.*--long.*--wide"):
        read(log(np.nan_to_num(READINGS)), None)


def test_a_late_sensor_is_counted_and_repeated_times_are_refused(read):
    content = "t,id,x\n" + "".join(f"{i // 2},{i % 2},{i}\n" for i in range(2000)) + "999,z,1\n"
    np.testing.assert_array_equal(read(content, None, long="1,2,3").ravel(), range(2000))
    assert "Left out 1 readings" in read.notes[-1]
    content = text(READINGS, header=["time", *NAMES], lead=lambda i: str(i // 4))
    with pytest.raises(ValueError, match=r"\(time\) repeat"):
        read(content, None)
    np.testing.assert_array_equal(read(content, None, wide=True), READINGS)


def test_a_sweep_is_read_as_its_bins_or_refused(read):
    def sweep(rows):
        return text(
            READINGS,
            lead=lambda i: f"2024-01-02,10:00:{i:02},{i % rows * 60},{i % rows * 60 + 60},10,4",
        )

    np.testing.assert_array_equal(read(sweep(1), None), READINGS)
    with pytest.raises(ValueError, match="rtl_power sweep of several rows"):
        read(sweep(2), None)


def test_workbooks_parquet_and_hdf5_mat(read):
    frame = pd.DataFrame(READINGS, columns=NAMES)
    frame.insert(2, "status", "ok")
    frame.insert(4, "when", pd.date_range("2024-01-02", periods=20, freq="s"))
    for writer in (frame.to_excel, frame.to_parquet):
        np.testing.assert_array_equal(read(saved(writer), None), READINGS)
        assert read.names == NAMES
        assert "(status), which holds text" in " ".join(read.notes)
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as store:
        store["x"] = READINGS.T
    content = b"MATLAB 7.0".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]
    np.testing.assert_array_equal(read(content, None), READINGS)


def test_rows_come_from_a_pipe_that_stays_open(monkeypatch):
    out, into = os.pipe()
    with open(out) as stdin, open(into, "wb", buffering=0) as pipe:
        monkeypatch.setattr("sys.stdin", stdin)
        pipe.write(text().encode())
        with open_recording(Path("-"), Layout(), NETWORK) as recording:
            blocks, rows = recording.words(None), []
            while len(rows) < len(WORDS):
                rows.extend(next(blocks))
            np.testing.assert_array_equal(rows, WORDS)
            pipe.write(b"0,1,2,3,0,1\n# pause\n")
            assert next(blocks).tolist() == [[0, 1, 2, 3, 0, 1]]
            pipe.close()
            assert not list(blocks)


def test_text_in_a_long_log_does_not_hide_its_delimiter_or_first_row(read):
    content = "t;id;x\n" + "".join(f"2024/01/02 10:00:0{i};a;{i},5\n" for i in range(9))
    np.testing.assert_array_equal(read(content, None, long="t,id,x").ravel(), np.arange(9) + 0.5)
    with pytest.raises(ValueError, match="line 2, column 3: 'x' is not a number"):
        read(content.replace("0,5", "x"), None, long="1,2,3")


def frame(rounds=260, sensors=3, every="37min"):
    values = np.random.default_rng(rounds).normal(-40, 3, (rounds, sensors)).round(2)
    times = pd.date_range("2023-12-29", periods=rounds, freq=every, name="time")
    return pd.DataFrame(values, times, [f"s{i}" for i in range(sensors)])


FRAME = frame()
LINES = FRAME.to_csv().splitlines(keepends=True)
LOG = FRAME.rename_axis(columns="id").stack().rename("x").reset_index()
LONG = {"long": "time,id,x"}
BLANK = np.r_[0:20, 0:240]  # the index of two frames, one after the other


def stamped(style, table=FRAME):
    return table.set_axis(table.index.strftime(style).rename("when"))


def with_dimension(size):
    source, buffer = zipfile.ZipFile(io.BytesIO(saved(FRAME.to_excel))), io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'ref="A1:D261"', b'ref="%b"' % size))
    assert size in zipfile.ZipFile(buffer).read("xl/worksheets/sheet1.xml")
    return buffer.getvalue()


def by_date_and_time():
    times = frame(every="3h").index
    return FRAME.set_axis(pd.MultiIndex.from_arrays([times.date, times.time], names=["day", "at"]))


UNTIDY = {
    "numbered header": (lambda: pd.DataFrame(FRAME.values).to_csv(), "for a header"),
    "numbers alone": (lambda: pd.DataFrame(FRAME.values).to_csv(index=False), "for a header"),
    "few rows stated": (lambda: with_dimension(b"A1:D99"), ""),
    "one cell stated": (lambda: with_dimension(b"A1"), ""),
    "stored index": (lambda: saved(FRAME.set_axis(BLANK).to_parquet), "as an index"),
    "named index": (
        lambda: saved(FRAME.set_axis(pd.Index(BLANK[::-1] ** 2 % 997, name="key")).to_parquet),
        "(key) as an index",
    ),
    "written index": (lambda: FRAME.set_axis(BLANK).to_csv(), "as an index"),
    "header again": (
        lambda: "".join(LINES[:9] + LINES[:1] + LINES[9:230] + LINES[:1] + LINES[230:]),
        "comes again, as on line 10",
    ),
    "cut last line": (lambda: "".join(LINES) + LINES[5][:24], "line 262, the last"),
    "dotted time": (lambda: stamped("%Y.%m.%d.%H.%M").to_csv(), ""),
    "dotted date": (lambda: stamped("%d.%m.%Y", frame(every="D")).to_csv(sep=";"), ""),
    "date and time": (lambda: by_date_and_time().to_csv(), ""),
    "newest first": (lambda: FRAME[::-1].to_csv(), "newest first"),
    "newest day first": (lambda: stamped("%d/%m/%y %H:%M")[::-1].to_csv(), "newest first"),
    "newest second first": (
        lambda: FRAME.set_axis(pd.Index(17e8 + np.arange(260) ** 2, name="at"))[::-1].to_csv(),
        "newest first",
    ),
    "sorted to oldest first": (lambda: FRAME[::-1].reset_index()[::-1].to_csv(), ""),
    "log by sensor": (lambda: LOG.sort_values(["id", "time"]).to_csv(index=False), "Sorted"),
    "log newest first": (lambda: LOG[::-1].to_csv(index=False), "Sorted"),
    "log dotted": (lambda: LOG.to_csv(index=False, date_format="%Y.%m.%d.%H.%M.%S"), ""),
}


@pytest.mark.parametrize("form", UNTIDY)
def test_an_untidy_file_reads_as_the_clean_one_with_a_note(read, form):
    write, note = UNTIDY[form]
    layout = LONG if form.startswith("log") else {}
    np.testing.assert_array_equal(read(write(), None, **layout), FRAME.values)
    assert note in " ".join(read.notes)


def test_what_only_looks_untidy_is_left_alone(read):
    words = np.vstack([[-1, 0, 1, 2], WORDS[:, :4]])
    content = text(words).replace("-1", "", 1)
    np.testing.assert_array_equal(read(content, jd.Network([-1, 0, 1], 4)), words)
    battery = FRAME.assign(s0=np.linspace(2, 1, 260) ** 2).values
    np.testing.assert_array_equal(read(text(battery, cell="{}"), None), battery)
    kept = read(FRAME[::-1].to_csv(), None, drop_columns="time")
    np.testing.assert_array_equal(kept, FRAME.values[::-1])
    assert "kept their order" in read.notes[0]


def test_a_long_log_by_sensor_is_sorted_though_its_opening_has_one_sensor(read):
    table = frame(1100, 2)
    log = table.rename_axis(columns="id").unstack().rename("x").reset_index()
    np.testing.assert_array_equal(read(log.to_csv(index=False), None, **LONG), table.values)


def broken(line, *cells):
    """The clean file, with other cells after the time on one line."""
    return "".join([*LINES[:line], ",".join([LINES[line][:19], *cells]) + "\n", *LINES[line + 1 :]])


@pytest.mark.parametrize("line", [30, 240])
@pytest.mark.parametrize("cells", ["1 2", "1 2 3 4", "1 x 3", "1 inf 3", "1 \0 3"])
def test_every_round_before_a_bad_line_is_given(tmp_path, line, cells):
    (tmp_path / "bad.csv").write_text(broken(line, *cells.split(" ")))
    rounds = []
    with (
        pytest.raises(ValueError, match=f"line {line + 1}"),
        open_recording(tmp_path / "bad.csv", Layout(), None) as recording,
    ):
        for block in recording.readings():
            rounds.extend(block)
    np.testing.assert_array_equal(rounds, FRAME.values[: line - 1])


@pytest.mark.parametrize("row", ["2023-12-29,s0,1", "never,s0,1", "2025-01-01,s0,x", "2025-01-01"])
def test_every_round_before_a_logs_bad_line_is_given(tmp_path, row):
    table = frame(400)
    log = table.rename_axis(columns="id").stack().rename("x").reset_index()
    (tmp_path / "bad.csv").write_text(f"{log.to_csv(index=False)}{row}\n")
    rounds = []
    with (
        pytest.raises(ValueError, match="line 1202"),
        open_recording(tmp_path / "bad.csv", Layout(**LONG), None) as recording,
    ):
        for block in recording.readings():
            rounds.extend(block)
    np.testing.assert_array_equal(rounds, table.values)


GAPS = FRAME.values.copy()
GAPS[249, :2] = np.nan
GAPPY_LOG = LOG.assign(x=[*GAPS.flat[:747], "off", "lost", *GAPS.flat[749:]]).to_csv(index=False)
LAST = str(GAPS[249, 2])


def sheets():
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as book:
        FRAME[:9].to_excel(book, sheet_name="trial")
        FRAME.to_excel(book, sheet_name="run")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("write", "layout", "advice", "cure", "expected"),
    [
        (lambda: broken(250, "?", "-9", LAST), {}, "--missing", {"missing": ["?", "-9"]}, GAPS),
        (
            lambda: broken(250, "inf", "-inf", LAST),
            {},
            "--missing",
            {"missing": ["inf", "-inf"]},
            GAPS,
        ),
        (
            lambda: broken(250, "?", "?", LAST),
            {},
            "--drop-columns 2",
            {"drop_columns": ["2", "s1"]},
            GAPS[:, 2:],
        ),
        (lambda: GAPPY_LOG, LONG, "gap, or delete", {"missing": ["off", "lost"]}, GAPS),
        (lambda: LOG.to_csv(index=False), {}, "--long TIME,SENSOR,VALUE", LONG, FRAME.values),
        (sheets, {}, "--array", {"array": "run"}, FRAME.values),
        (lambda: FRAME.to_csv(sep="~"), {}, "--delimiter", {"delimiter": "~"}, FRAME.values),
        (lambda: "1.5;2\n1,234.5;3\n", {}, "--decimal", {"decimal": "."}, [[1.5, 2], [1234.5, 3]]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cure_that_an_error_names_cures_it(read, write, layout, advice, cure, expected):
    with pytest.raises(ValueError, match=advice):
        read(write(), None, **layout)
    np.testing.assert_array_equal(read(write(), None, **layout | cure), expected)


def test_a_logs_first_gap_is_no_header_and_its_sensors_are_known_however_spelt(read):
    rows = [f"2024-01-02 10:00:{i // 2:02},{'aé'[i % 2]},{i}\n" for i in range(40)]
    rows[0], rows[3] = rows[0].replace(",0\n", ",\n"), rows[3].replace("é", "e\u0301")
    values = read("t,id,x\n" + "".join(rows), None, long="t,id,x")
    np.testing.assert_array_equal(values.ravel(), [np.nan, *range(1, 40)])
    read("".join(rows).replace(",a,", ",A.,", 1), None, long="1,2,3")
    assert "Took A. and a for two sensors" in " ".join(read.notes)
