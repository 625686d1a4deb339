"""What the command prints and writes, and how it fails."""

import errno
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import cvc_torch as cvc
from cvc_torch import validation
from cvc_torch.cli.arguments import _KERNELS
from cvc_torch.effects.kernels import KERNELS
from tests.cli.tables import QUICK, evaluate, save, visits

pytestmark = pytest.mark.usefixtures("few_refits")

ILL = "--target ill --groups patient"
DAYS, MAP = f"{ILL} --drop lab --time day", f"{ILL} --drop lab --coords lon lat --targets"
COUNT = "--target count --groups patient --drop lab"
RUN = (*ILL.split(), "--drop", "level", *QUICK)


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return save(visits(), tmp_path)


@pytest.fixture(scope="module")
def faulty_tables(tmp_path_factory):
    folder, line = tmp_path_factory.mktemp("faulty"), np.linspace(0, 1, 120)
    frame = visits().assign(one="a", blank="", pain=["none", "mild"] * 60, lab=line.astype(object))
    frame = frame.assign(lon=8 + line, lat=47 + line, metres=840.0 * np.arange(120), year=2024)
    frame = frame.assign(day=pd.date_range("2024-01-01", periods=120), count=[0, 1, 5] * 40)
    frame = frame.assign(month=["01/01/2024", "01/02/2024"] * 60, gaps=["2024-01-01", ""] * 60)
    frame["if_ill"], frame.loc[3, "lab"] = frame.patient.where(frame.ill == "yes"), "<0.1"
    save(frame, folder)
    pd.DataFrame({"lon": frame.lat, "lat": frame.lon}).to_csv(folder / "places.csv", index=False)
    return folder


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ("--version", 0, f"cvc-torch {cvc.__version__}"),
        ("evaluate --help", 0, "--coords LON LAT"),
        ("evaluate table.csv --target il --groups patient", 1, ""),
    ],
)
def test_help_and_early_errors_load_nothing_slow(table, arguments, status, text):
    command = [sys.executable, "-X", "importtime", "-m", "cvc_torch", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status
    assert text in done.stdout
    assert "cvc_torch.cli" in loaded
    assert not loaded & {"torch", "sklearn", "scipy", "pandas", "matplotlib"}


def test_every_kernel_is_offered():
    assert set(_KERNELS) == set(KERNELS)


def test_all_outputs_hold_the_same_result(table, tmp_path, capfd):
    assert evaluate(table, *RUN, "--json", "--output", "result.json") == 0
    assert capfd.readouterr().out == (tmp_path / "result.json").read_text()
    result = cvc.Result.load("result.json")
    assert (result.positive, result.effects[0].count) == ("yes", 20)
    assert result.classes == result.confusion.classes == ("no", "yes")
    assert any("'level' (--drop)" in note for note in result.notes)

    assert evaluate(table, *RUN, "--output", "result.CSV", "--plot") == 0
    out, err = capfd.readouterr()
    pd.testing.assert_frame_equal(pd.read_csv("result.CSV", index_col=0), result.to_frame())
    assert f"{result['log_loss'].corrected:.4f}" in out
    assert "inferred" in err
    assert "inferred" not in out
    assert (tmp_path / "cvc-torch-evaluate.png").read_bytes().startswith(b"\x89PNG")


def test_text_from_the_file_stays_text(tmp_path, capsys):
    target, group = r"=$\frac$<b>", "<script>\x1b[2J"
    frame = visits().drop(columns="level").rename(columns={"ill": target, "patient": group})
    path = save(frame.replace({"yes": "@<i>", "no": "+no"}), tmp_path)
    options = ("--target", target, "--groups", group, *QUICK)
    page, plot, sheet = (tmp_path / name for name in ("r.html", "r.svg", "r.csv"))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert evaluate(path, *options, "--output", page, "--plot", plot) == 0
    assert evaluate(path, *options, "--output", sheet) == 0
    for tag in ("script", "b", "i"):
        assert f"<{tag}>" not in page.read_text(encoding="utf-8")
        assert f"&lt;{tag}&gt;" in page.read_text(encoding="utf-8")
    assert target in "".join(ElementTree.parse(plot).getroot().itertext())
    assert not set("=@") & set(sheet.read_text())
    assert "\x1b" not in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--groups patient", "required: --target"),
        ("--target ill", "give --groups, --shared, --coords or --time"),
        ("--target ill --groups patients", "near matches: 'patient'"),
        ("--target ill --groups ILL", "'ill' is the target"),
        ("--target ward --groups patient --family bernoulli", "give --family categorical"),
        ("--target ward --groups patient --drop lab --model glmm", "3 classes; use --model mlp"),
        ("--target one --groups patient", "two or more values, but 'one' has 'a'"),
        ("--target pain --groups patient", "name one with --positive"),
        ("--target blank --groups patient", "has no values"),
        ("--target level --groups patient --family poisson", "line 2: "),
        ("--target level --groups patient --family bernoulli", "needs two classes"),
        ("--target ill --groups blank", "no rows are left"),
        ("--target ill --groups if_ill", "is 'yes' in every usable row"),
        ("--target ill --groups one --features dose", "(one) has one cluster"),
        (f"{ILL} --features ill", "'ill' is the target"),
        (f"{ILL} --features one", "no features are left"),
        (f"{ILL} --features dose --drop ward", "not allowed with"),
        (ILL, "line 5: '<0.1' is not a number; correct it or empty the cell, or --drop 'lab'"),
        (f"{ILL} --positive maybe", "must hold 'maybe'"),
        (f"{ILL} --positive yes --family poisson", "--positive is for two classes"),
        (f"{ILL} --drop lab --folds 500", "120 usable rows will not fill --folds 500"),
        (f"{ILL} --seed -1", "--seed: must be a whole number from 0"),
        (f"{ILL} --confidence 95", "--confidence: must lie between 0 and 1"),
        (f"{ILL} --drop lab --metrics auc acuracy", "--metrics must be among"),
        ("--target ward --groups patient --drop lab --metrics f1", "use one of ['f1_macro'"),
        (f"{ILL} --model forest", "invalid choice"),
        (f"{ILL} --block-size 2", "--block-size needs --coords"),
        (f"{ILL} --coords lon lat --block-size nan", "must be a number above 0"),
        (f"{ILL} --coords lon lon", "two different columns"),
        (f"{ILL} --drop lab --coords lat lon", "look swapped"),
        (f"{ILL} --drop lab --coords metres lat", "pass --planar"),
        (f"{ILL} --forward", "--forward needs --time"),
        (f"{ILL} --time day --date-format british", "must be one of dmy, mdy"),
        (f"{ILL} --time month", "column 'month', line 3: '01/02/2024' could be 1 February 2024"),
        (f"{ILL} --time gaps", "column 'gaps', line 3: '' is a missing time"),
        (f"{ILL} --time year", "'2024' is the time of every usable row"),
        (f"{ILL} --time ill", "'ill' is the target"),
        (f"{DAYS} --time-block 1Y", "--time-block='1Y' makes one period"),
        (f"{DAYS} --block-size 7", "--time-block must be a positive duration"),
        (f"{DAYS} --coords lon lat --block-size 7D", "--time-block sets the periods"),
        (f"{DAYS} --shared day --forward", "--shared says that future rows lie among"),
        (f"{ILL} --drop lab --time metres --time-block 7D", "as 'metres' holds numbers"),
        (f"{ILL} --drop lab --time month --date-format dmy --forward", "'month' has 2"),
        ("--target ill --time day --slopes dose", "give --groups"),
        (f"{ILL} --shared ward --slopes dose", "say which, as in 'dose:patient'"),
        (f"{ILL} --slopes dose:ward", "needs 'ward' in --groups"),
        (f"{ILL} --slopes ward", "--slopes needs numbers"),
        (f"{ILL} --drop lab --slopes year", "is constant"),
        (f"{ILL} --exposure lat --family gaussian", "is for counts, but --family is gaussian"),
        ("--target level --groups patient --exposure lat", "is not a count"),
        (f"{COUNT} --exposure metres", "line 2: '0.0' is no exposure"),
        (f"{COUNT} --exposure level", "is a negative exposure"),
        (f"{COUNT} --offset metres", "line 3: '840.0' is too large for a logarithm"),
        (f"{COUNT} --offset lon --exposure lon", "not allowed with"),
        (f"{ILL} --targets places.csv", "--targets needs --coords"),
        (f"{MAP} table.csv", "--targets is the table itself"),
        (f"{MAP} absent.csv", "--targets: cannot read 'absent.csv'"),
        (f"{MAP} places.csv --block-size 2", "not allowed with"),
        (f"{MAP} places.csv --output places.csv", "is the table itself"),
        (f"{MAP} places.csv", "swapped"),
        (f"{ILL} --drop lab --coords lon metres --targets places.csv", "--targets: no column"),
        (f"{ILL} --output result.txt", "must end in .json, .csv or .html"),
        (f"{ILL} --output table.csv", "is the table itself"),
        (f"{ILL} --output absent/result.csv", "folder that does not exist"),
        (f"{ILL} --plot .", "is a folder"),
    ],
)
def test_a_mistake_gives_one_line_before_any_training(
    faulty_tables, capsys, monkeypatch, options, message
):
    monkeypatch.chdir(faulty_tables)
    monkeypatch.delattr(validation, "run_study")
    assert evaluate("table.csv", *options.split()) in (1, 2)
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines())) == ("", 1)
    assert err.startswith("error: ")
    assert message in err


def test_a_huge_table_is_refused_unread(table, capsys):
    with table.open("ab") as file:
        file.truncate(200_000_001)
    assert evaluate(table, *RUN) == 1
    assert "over the limit of 200 MB" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("owner", "name", "error", "status"),
    [
        (validation, "cross_validate", cvc.FitError("fits diverged"), 1),
        (validation, "cross_validate", KeyboardInterrupt(), 130),
        (Figure, "savefig", OSError(errno.ENOSPC, "No space left on device"), 1),
    ],
)
def test_existing_files_survive_a_failed_run(
    table, tmp_path, monkeypatch, capsys, owner, name, error, status
):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(owner, name, fail)
    earlier = [tmp_path / "result.json", tmp_path / "result.png"]
    for path in earlier:
        path.write_text("earlier")
    assert evaluate(table, *RUN, "--output", earlier[0], "--plot", earlier[1]) == status
    assert [path.read_text() for path in earlier] == ["earlier"] * 2
    assert set(tmp_path.iterdir()) == {table, *earlier}
    assert ("log_loss" in capsys.readouterr().out) == (owner is Figure)
