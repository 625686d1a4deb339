import pytest

from cvc_torch.cli import main


@pytest.mark.parametrize("seed", [0, 1])
def test_the_demo_makes_its_point(seed, tmp_path, capsys):
    assert not main(["demo", "--seed", str(seed), "--plot", str(tmp_path / "demo.png")])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    table = {row[0]: row[1:] for row in rows if row}
    for metric in ("log_loss", "zero_one", "auc"):
        cv, corrected, _, truth = map(float, table[metric])
        assert abs(corrected - truth) < abs(cv - truth) / 2
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
