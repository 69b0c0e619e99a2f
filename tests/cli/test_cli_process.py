"""What only a process of its own can show."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import cosim

pytestmark = pytest.mark.usefixtures("workdir")


def start(*arguments, python=(), **environment):
    environment = os.environ | {"PYTHONPATH": str(Path(cosim.__file__).parents[1])} | environment
    command = [sys.executable, *python, "-m", "cosim", *arguments]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_help_imports_no_numerical_library():
    out, imports = start("--help", python=("-X", "importtime")).communicate()
    assert "timeseries" in out
    modules = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "argparse" in modules
    assert not modules & {"numpy", "pydantic", "rich", "dss"}


def test_json_stays_clean_when_the_feeder_prints():
    with Path("feeder/Master.dss").open("a") as master:
        master.write("Show Voltages\nExport Voltages\nPlot Profile\nHelp\nSummary\n")
    process = start("check", "feeder/Master.dss", "--json")
    assert json.loads(process.communicate()[0])["ok"]
    assert process.returncode == 0


def test_a_terminal_without_accents_still_gets_the_answer():
    Path("s.toml").write_text('feeder = "feeder/Master.dss"\nname = "été"', encoding="utf-8")
    assert start("check", "s.toml", PYTHONIOENCODING="ascii").communicate()[0].startswith(r"\xe9t\xe9: ok")


@pytest.mark.skipif(sys.platform == "win32", reason="a signal cannot be sent to one process there")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupt_leaves_the_earlier_results_and_no_traceback(name):
    cosim.Result({"status": "pass"}).save("results/ieee13", report=False)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would pass on "ignore"
    process = start("run", "--solver", "pac-plain", "--gap", "0")
    signal.signal(signal.SIGINT, inherited)
    assert "Solving" in process.stderr.readline()
    process.send_signal(getattr(signal, name))
    out, err = process.communicate()
    assert (process.returncode, out, err.splitlines()[-1]) == (130, "", "Interrupted.")
    assert "Traceback" not in err
    assert [cosim.load_result(folder).status for folder in Path("results").iterdir()] == ["pass"]
