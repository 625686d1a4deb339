import re

import pytest

from cvc_torch.cli import main


def test_the_demo_makes_its_point(tmp_path, capsys):
    assert not main(["demo", "--plot", str(tmp_path / "demo.png")])
    lines = capsys.readouterr().out.splitlines()
    table = {line.split()[0]: re.findall(r"\d\.\d+", line) for line in lines if line}
    for metric in ("log_loss", "zero_one", "auc"):
        estimate, low, high, truth, cv, *_ = map(float, table[metric])
        assert abs(estimate - truth) < abs(cv - truth) / 2
        assert low < truth < high and not low < cv < high
    in_words = map(float, re.findall(r"(\d+\.\d)%", " ".join(lines)))
    assert [p / 100 for p in in_words] == pytest.approx(
        [*map(float, table["zero_one"][:5])], abs=6e-4
    )
    assert "The truth lies inside the interval" in " ".join(lines)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
