"""`earlier=`: each way of saving a table gives the clean one's result, or names the cell."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.cli.main import main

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
    ],
)
def test_what_is_ambiguous_is_refused_before_any_simulation(tmp_path, content, message):
    (tmp_path / "t.csv").write_text(content, "utf-8")
    simulator = eo.Simulator(simulate)
    with pytest.raises(ValueError, match=message):
        eo.maximize(simulator, XS, START, earlier=tmp_path / "t.csv", **OPTIONS)
    assert simulator.evaluations == 0


@pytest.mark.parametrize("blank", ["", "NaN", "#N/A", "#DIV/0!"])
def test_an_empty_output_is_a_failure(tmp_path, blank):
    (tmp_path / "t.csv").write_text(TEXT.replace("-2750.0", blank), "utf-8")
    assert list(run(tmp_path / "t.csv").simulations.error.dropna().index) == [2]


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
