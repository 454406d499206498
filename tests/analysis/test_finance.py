import re
import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "finance.py"


def test_the_finance_example(tmp_path, capsys):
    pytest.importorskip("arch")
    runpy.run_path(str(EXAMPLE))["main"](str(tmp_path / "finance.png"))
    printed = capsys.readouterr().out
    assert "European debt crisis, 2009-03-18 to 2012-08-24" in printed
    assert "After the crisis, 2014-01-06 to 2018-03-02" in printed
    assert re.findall(r"Groups +(\d+), by block", printed) == ["44", "71", "54"]
    overall = [float(tau) for tau in re.findall(r"Overall tau +(\S+)", printed)]
    assert overall == pytest.approx([0.81, 0.75, 0.75, 0.81, 0.75], abs=0.03)
    assert len(re.findall(r"given previous_range\n(?:.*\n){2} +Time +date", printed)) == 2
    assert (tmp_path / "finance.png").stat().st_size > 20_000
