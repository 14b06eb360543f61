"""`earlier=`: each way of saving a table gives the clean one's result, or names the cell."""

import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.cli.main import main
from jaxenopt.optimisation.request import THE_CALLER, Request

XS, START = ["Bjørn", "deep"], {"oil rate": 1.0, "gas": 2.0}
OPTIONS = {
    "lower": 0,
    "upper": 5,
    "budget": 10,
    "constraints": eo.OutputConstraint("water", upper=8),
}


def simulate(name, u):
    return {"npv": 2e3 * u["oil rate"] - XS.index(name) - 5e3, "water": u["oil rate"] * u["gas"]}


def row(name, oil, gas):
    u = {"oil rate": oil, "gas": gas}
    return {"realisation": XS.index(name), "label": name, **u, **simulate(name, u)}


CLEAN = pd.DataFrame([row(n, *u) for u in [(1.0, 2.0), (1.125, 2.5), (3.0625, 0.75)] for n in XS])
TEXT = CLEAN.to_csv(index=False)
SEMICOLONS = CLEAN.to_csv(index=False, sep=";", decimal=",")


def run(earlier, **options):
    return eo.maximize(eo.Simulator(simulate), XS, START, earlier=earlier, **OPTIONS | options)


@pytest.fixture(scope="module")
def expected():
    return run(CLEAN)


def assert_same(found, expected):
    kept = ["realisation", "oil rate", "gas", "npv", "water"]
    assert_allclose(found.simulations[kept].astype(float), expected.simulations[kept], 1e-12)
    assert found.value == expected.value == found.outputs["npv"]


def each_line(text, change):
    return "".join(f"{change(line)}\n" for line in text.splitlines())


FILES = {
    "plain": TEXT,
    "with its index": CLEAN.to_csv(),
    "semicolons and decimal commas": SEMICOLONS,
    "Excel's hint": f"sep=;\n{SEMICOLONS}",
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "spaces alone": CLEAN.to_csv(index=False, sep=" "),
    "padded": TEXT.replace(",", " ,  "),
    "all quoted": CLEAN.to_csv(index=False, quoting=1),
    "capitals": TEXT.upper(),
    "other spellings": TEXT.replace("realisation", "Realization").replace("oil rate", "Oil_Rate"),
    "a title and empty rows": f"Runs, May; gas\n\n,,,,,\n{TEXT}\n,,,,,\n".replace("\n1,", "\n\n1,"),
    "a separator after each row": each_line(SEMICOLONS, lambda line: f"{line};"),
    "two files joined": TEXT.replace("\n0,", f"\n{TEXT.splitlines()[0]}\n0,"),
    "reversed columns": CLEAN.iloc[:, ::-1].to_csv(index=False),
    "comments": CLEAN.assign(note=["", "1,234", *"abcd"], empty=None).to_csv(),
    "thousands": CLEAN.assign(npv=CLEAN.npv.map("{:,.2f}".format)).to_csv(),
    "a typeset minus": TEXT.replace("-", "−"),
    "an accountant's minus": re.sub(r"-([\d.]+)", r"(\1)", TEXT),
    "a row of units": TEXT.replace("\n", "\n,,m3/d,m3/d,$,-\n", 1),
    "exponents": CLEAN.to_csv(float_format="%.8E"),
    "Windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": TEXT.replace("\n", "\r"),
    "a byte order mark": TEXT.encode("utf-8-sig"),
    "Excel's Unicode text": TEXT.replace(",", "\t").encode("utf-16"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_saved_table_gives_the_clean_result(tmp_path, expected, name):
    content = FILES[name]
    (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    assert_same(run(tmp_path / "t.csv"), expected)


@pytest.mark.parametrize(
    "table",
    [
        CLEAN.astype(object),
        CLEAN.astype(str),
        CLEAN.convert_dtypes(),
        CLEAN.reset_index(),
        CLEAN.set_index("label"),
        CLEAN.drop(columns="label"),
        CLEAN.assign(label=None),
        CLEAN.drop(columns="realisation"),
        CLEAN.assign(comment=np.nan, who="me"),
        CLEAN.iloc[:, ::-1],
        CLEAN.reindex(range(8)),
    ],
)
def test_so_does_a_data_frame(expected, table):
    assert_same(run(table), expected)


def test_so_does_a_workbook_with_a_title_and_another_sheet(tmp_path, expected):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["Notes on gas"])
    sheet = book.create_sheet("Runs")
    for cells in (
        ["May"],
        [],
        [None, *CLEAN],
        *([None, *r] for r in CLEAN.itertuples(index=False)),
    ):
        sheet.append(cells)
    sheet["D6"] = "1,1250"  # Typed as text.
    book.save(path)
    assert_same(run(str(path)), expected)
    sheet["F7"] = "high"
    book.save(path)
    with pytest.raises(ValueError, match="'Runs', row 7 of the column 'npv' holds 'high'"):
        run(path)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match=r"Both .* hold simulations"):
        run(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("-2750.0", "crashed"), "row 4 of the column 'npv' holds 'crashed'"),
        (TEXT.replace("-2750.0", "-2750 USD"), "row 4 of the column 'npv'"),
        (TEXT.replace("-2750.0", '"-2,750"'), "row 4 .* may be -2750 or -2.75"),
        (SEMICOLONS.replace("1,125", "1.125"), "row 4 .* may be 1.125 or 1125"),
        (TEXT.replace("3.0625", ""), "row 6 of the column 'oil rate' is empty"),
        (TEXT.replace("3.0625", "5%"), "row 6 of the column 'oil rate' holds '5%'"),
        (TEXT.replace("deep", "shallow"), "row 3 of the column 'label' holds 'shallow'"),
        (TEXT.replace("1.125", "1,125"), "row 4 has 7 cells"),
        (each_line(TEXT, lambda line: f"{line},").replace("1.125", "1,125"), "row 4 has 8 cells"),
        (TEXT[:-12], "row 7 has 5 cells"),
        (f"{TEXT},Total,,,5,5\n", "row 8 of the column 'label' holds 'Total'"),
        (TEXT.replace("gas", "steam"), "no column for the control 'gas'"),
        (TEXT.replace("water", "brine"), "no column for the output 'water'"),
        (TEXT.replace("realisation", "gas"), "2 columns for 'gas'"),
        ("", "is empty"),
        (TEXT.splitlines()[0], "only a header"),
        (f"# {TEXT.splitlines()[0]}\n", "only a header"),
        (TEXT.replace("3.0625", "******"), "row 6 of the column 'oil rate' holds '\\*"),
        (TEXT.replace("-2750.0", "=C4*2000"), "row 4 .* a formula that was never calculated"),
        (TEXT.replace(",water", ""), "row 2 has 6 cells"),
        (CLEAN.assign(water=None).to_csv(), "'water' of earlier has no numbers"),
    ],
)
def test_what_is_ambiguous_is_refused_before_any_simulation(tmp_path, content, message):
    (tmp_path / "t.csv").write_text(content, "utf-8")
    simulator = eo.Simulator(simulate)
    with pytest.raises(ValueError, match=message):
        eo.maximize(simulator, XS, START, earlier=tmp_path / "t.csv", **OPTIONS)
    assert simulator.evaluations == 0


@pytest.mark.parametrize("blank", ["", "NaN", "#N/A", "#DIV/0!", "-nan(ind)", "*******"])
def test_an_empty_output_is_a_failure(tmp_path, blank):
    (tmp_path / "t.csv").write_text(TEXT.replace("-2750.0", blank), "utf-8")
    assert list(run(tmp_path / "t.csv").simulations.error.dropna().index) == [2]


ROWS = np.array([[0, 1.125, -2.5], [1, -0.25, 3e-120], [1, 4, 1500]])


def read(earlier, xs=(1.0, 2.0), **options):
    """The realisation, the control and the value of each row, and whether it failed."""
    table = Request(THE_CALLER, xs, [0.0], 0, {"earlier": earlier} | options, False).earlier
    values = table.outputs.columns(("value",))
    rows = np.c_[table.proposed.realisations, table.proposed.controls, values]
    return rows, [bool(error) for error in table.errors]


def saved(header="realisation u[0] value", **options):
    np.savetxt(file := io.StringIO(), ROWS, header=header, **options)
    return file.getvalue()


PROGRAMS = {
    "savetxt": saved(),
    "savetxt with commas": saved("realisation,u[0],value", delimiter=","),
    "savetxt with commas in the header alone": saved("realisation, u[0], value"),
    "savetxt with none in the header": saved(delimiter=";", fmt="%.3e"),
    "savetxt with comments": saved("May, u[0]\nrealisation u[0] value\n- m $", footer="The end"),
    "Fortran's D": saved("realisation,u[0],value", delimiter=",", comments="").replace("e+", "D+"),
    "Fortran's list": " realisation u[0] value\n"
    "           0   1.12500000      -2.50000000    \n"
    "           1 -0.250000000       3.00000000E-120\n"
    "           1   4.00000000       1500.00000    \n",
    "Fortran's full fields": "realisation u[0] value\n"
    " 0 0.1125D+01-0.2500D+01\n 1-0.2500D+00 0.3000-119\n 1 0.4000D+01 0.1500D+04\n",
    "write.csv": '"","realisation","u.0.","value","error"\n'
    '"1",0,1.125,-2.5,NA\n"2",1,-0.25,3e-120,NA\n"3",1,4,1500,NA\n',
    "write.csv2": '"";"realisation";"u.0.";"value"\n'
    '"1";0;1,125;-2,5\n"2";1;-0,25;3e-120\n"3";1;4;1500\n',
    "write.table": '"realisation" "u[0]" "value" "error"\n'
    '"1" 0 1.125 -2.5 ""\n"4" 1 -0.25 3e-120 ""\n"2" 1 4 1500 ""\n',
    "write.table with tabs": "realisation\tu[0]\tvalue\n"
    "a\t0\t1.125\t-2.5\nb\t1\t-0.25\t3e-120\nc\t1\t4\t1500\n",
    "writetable": "Row,realisation,u_0_,value\r\na,0,1.125,-2.5\nb,1,-0.25,3e-120\nc,1,4,1500\n",
    "save -ascii": saved(fmt="%16.7e", comments="% "),
    "with validation": "realisation,purpose,u[0],value\n"
    "0,start,1.125,-2.5\n1,start,-0.25,3e-120\n1,trial,4,1500\n0,validation,0,1\n7,validation,0,1",
    "with validation, padded and in capitals": "REALISATION,PURPOSE    ,U[0],value\n"
    "0,START      ,1.125,-2.5\n1,START      ,-0.25,3e-120\n1,TRIAL      ,4,1500\n"
    "0,VALIDATION ,0,1",
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_other_programs_tables_are_read_exactly(tmp_path, name):
    (tmp_path / "t.txt").write_text(PROGRAMS[name])
    for xs in ([1.0, 2.0], XS):
        rows, failed = read(tmp_path / "t.txt", xs)
        assert rows.tolist() == ROWS.tolist() and not any(failed)


@pytest.mark.parametrize(
    "flags",
    [
        ["FALSE", "TRUE", "FALSE"],
        [False, True, False],
        ["F", "T", ".false."],
        ["no", "yes", "No"],
        ["OK", "diverged", ""],
        [0, 1, 0],
        [0.0, -11.0, np.nan],
        ["0.0D+00", "1.37D+02", "NA"],
    ],
)
def test_flags_and_codes_mark_failures(tmp_path, flags):
    table = pd.DataFrame(ROWS, columns=["realisation", "u[0]", "value"]).assign(error=flags)
    table.to_csv(tmp_path / "t.csv")
    table.to_excel(tmp_path / "t.xlsx", engine="openpyxl")
    for earlier in (table, tmp_path / "t.csv", tmp_path / "t.xlsx"):
        assert read(earlier)[1] == [False, True, False]
    assert not any(read(table.assign(error=[0.0, 1.0, 0.03]))[1])  # A measured error is no code.


def test_the_realisations_may_be_given_by_their_labels():
    table = pd.DataFrame({"realisation": [2, 3], "u[0]": 0.0, "value": 1.0})
    xs = pd.DataFrame({"depth": [1.0, 2.0, 3.0]}, [3, 2, 1])
    assert list(read(table, xs)[0][:, 0]) == [1, 0]
    assert list(read(table.assign(realisation=[2, 0]), xs)[0][:, 0]) == [2, 0]
    with pytest.raises(ValueError, match="positions in xs or its labels"):
        read(table.assign(realisation=[2, 1]), xs)
    with pytest.raises(ValueError, match="only a header"):
        read(table[:0], xs)


@pytest.mark.parametrize(
    ("stored", "is_stale", "value"),
    [
        ("><f>B2</f><v/>", False, None),
        ("><f>B2</f><v>0</v>", True, None),  # As XlsxWriter leaves it.
        ("><f>B2</f><v>0</v>", False, 0),
        ("><f>B2</f><v>7</v>", True, 7),
        (' t="str"><f>B2</f><v></v>', False, np.nan),
    ],
)
def test_a_formula_counts_only_once_it_was_calculated(tmp_path, stored, is_stale, value):
    book, file, path = openpyxl.Workbook(), io.BytesIO(), tmp_path / "t.xlsx"
    for cells in (["=TODAY()"], ["realisation", "u[0]", "value"], [0, 1, 5], [1, 2, "=B2"]):
        book.active.append(cells)
    book.calculation.fullCalcOnLoad = is_stale or None
    book.save(file)
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub("><f>B2.*?</c>", f"{stored}</c>", old.read(name).decode()))
    if value is None:
        with pytest.raises(ValueError, match="the formula in C4 was never calculated"):
            read(path)
    else:
        assert_allclose(read(path)[0], [[0, 1, 5], [1, 2, value]])


def test_a_table_beyond_a_limit_is_refused(tmp_path, monkeypatch):
    text, book = tmp_path / "t.csv", tmp_path / "t.xlsx"
    table = pd.DataFrame(ROWS.repeat(99, 0), columns=["realisation", "u[0]", "value"])
    table.to_csv(text, sep=" ")
    table.to_excel(book, engine="openpyxl")
    for unit, most, tables in [
        ("bytes", 999, [text]),
        ("bytes", book.stat().st_size, [book]),
        ("rows", 200, [text, book, table]),
        ("cells", 800, [text, book, table]),
    ]:
        with monkeypatch.context() as patch:
            patch.setitem(eo.optimisation.record.earlier._LIMITS, unit, most)
            for earlier in tables:
                with pytest.raises(ValueError, match=f"more than {most:,} {unit}"):
                    read(earlier)


def test_a_long_file_is_read_whole(tmp_path):
    rows = np.random.default_rng(0).normal(size=(20_000, 3)) * [0, 1, 1]
    np.savetxt(tmp_path / "t.csv", rows, header="realisation u[0] value")
    assert (read(tmp_path / "t.csv")[0] == rows).all()


def test_an_extra_column_of_numbers_never_becomes_the_objective(tmp_path, expected):
    table = CLEAN.assign(cpu=9.0).iloc[:, ::-1].rename(columns={"npv": "NPV"})
    assert_same(run(table, objective="npv"), expected)
    best = run(table, checkpoint=tmp_path / "run.npz")  # The start shows which output is first.
    assert (
        set(best.outputs) <= {"npv", "water", "cpu"} and np.isfinite([*best.outputs.values()]).all()
    )
    assert best.value == best.outputs["npv"] >= CLEAN.npv[-2:].mean()
    assert run(table, checkpoint=tmp_path / "run.npz").value == best.value
    with pytest.raises(ValueError, match="no column for the output 'npv'"):
        run(table.drop(columns="NPV"))
    plain = eo.Simulator(lambda name, u: simulate(name, u)["npv"])
    found = eo.maximize(plain, XS, START, earlier=table.rename(columns={"NPV": "value"}), budget=6)
    assert found.value == found.outputs["value"] and "start" not in set(found.simulations.purpose)


@pytest.mark.parametrize(
    ("labels", "control", "output"),
    [
        (["001", "002"], "rate", "value"),
        (["1", "01"], "id", "error"),
        (["-10%", "+10%"], "-dp", "=cost"),
        (["NA", "None"], "a,b", "Error"),
        (["a", "A "], 'the "rate"', "index"),
        (["x\ny", "1e3"], "q;r", "Label"),
    ],
)
def test_a_runs_own_csv_reads_back(tmp_path, monkeypatch, labels, control, output):
    def loss(x, u):
        if simulator.evaluations == 3:
            raise RuntimeError("a;b,c\n" + "long " * 30_000)
        return {output: (u[control] - labels.index(x)) ** 2, "host": "=node"}

    monkeypatch.setattr("jaxenopt.cli.report.page", lambda *_: "")  # Its figures are slow.
    simulator, options = eo.Simulator(loss), {"lower": -5, "upper": 5, "budget": 8}
    first = eo.minimize(simulator, labels, {control: 0.3}, checkpoint=tmp_path / "r.npz", **options)
    assert main(["report", str(tmp_path / "r.npz")]) == 0
    path, old = tmp_path / "simulations.csv", first.simulations
    for earlier in (path, pd.read_csv(path)):
        new = eo.minimize(simulator, labels, {control: 0.3}, earlier=earlier, **options).simulations
        kept = [name for name in old if name not in ("round", "purpose", "duration", "error")]
        pd.testing.assert_frame_equal(new[kept][: len(old)], old[kept], check_dtype=False)
        assert list(new.error.dropna().index) == [3]


def test_a_report_never_replaces_another_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxenopt.cli.report._image", lambda *_: "")

    def report(name, shift, budget=8):
        simulator, path = eo.Simulator(lambda x, u: (u[0] - x - shift) ** 2), tmp_path / name
        eo.minimize(simulator, [1, 2], [0.0], budget=budget, checkpoint=path)
        assert main(["report", str(path), "--out", str(tmp_path)]) == 0
        return re.findall(r"[\w.]+\.(?:csv|html)", capsys.readouterr().out)

    assert report("a.npz", 0) == ["simulations.csv", "a.html"]
    before = (tmp_path / "simulations.csv").read_bytes()
    assert report("b.npz", 1) == report("b.npz", 1, 14) == ["b.simulations.csv", "b.html"]
    assert report("other/a.npz", 2) == ["a.simulations.csv", "a.2.html"]
    assert (tmp_path / "simulations.csv").read_bytes() == before
    assert report("a.npz", 0, 14) == ["simulations.csv", "a.html"]
