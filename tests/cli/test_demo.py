import re

from cvc_torch.cli import main


def test_the_demo_makes_its_point(tmp_path, capsys):
    assert not main(["demo", "--plot", str(tmp_path / "demo.png")])
    lines = capsys.readouterr().out.splitlines()
    table = {line.split()[0]: re.findall(r"\d\.\d+", line) for line in lines if line}
    for metric in ("log_loss", "zero_one", "auc"):
        estimate, low, high, truth, cv, *_ = map(float, table[metric])
        assert abs(estimate - truth) < abs(cv - truth) / 2
        assert low < truth < high and not low < cv < high
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
