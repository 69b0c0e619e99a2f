"""A study and its results in format 1. They must load for ever, so never write format1/ again: add a folder."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import cosim

SAVED = Path(__file__).with_name("format1")
_FREE_FORM = ("provenance", "seconds", "statuses")
AT = "2025-06-01 13:00"


def keys(summary, start=""):
    nested = {key: value for key, value in summary.items() if isinstance(value, dict)}
    inner = (keys(value, f"{start}{key}.") for key, value in nested.items() if key not in _FREE_FORM)
    return {start + key for key in summary}.union(*inner)


def test_a_saved_run_loads():
    result = cosim.load_result(SAVED / "run")
    assert result.status == "optimal"
    assert result.summary["objective"]["validated"] == pytest.approx(222.977, abs=1e-3)
    assert result.setpoints.set_index("resource").q_kvar["capacitor.bank"] == 300
    assert result.voltages.bus.tolist() == ["grid"] * 3 + ["head"] * 3 + ["town"] * 3
    assert "Edit capacitor.bank states=[1]" in result.script


def test_a_saved_time_series_loads():
    result = cosim.load_result(SAVED / "timeseries")
    assert result.timeseries.time.tolist() == ["2025-06-01T12:00:00", "2025-06-01T13:00:00"]
    assert result.timeseries.objective.sum() == pytest.approx(result.summary["objective"]["validated"])
    assert len(result.voltages) == 18


@pytest.mark.parametrize("name", ["run", "timeseries"])
def test_its_report_can_be_built_and_its_folder_replaced(name, tmp_path):
    folder = shutil.copytree(SAVED / name, tmp_path / name)
    assert "OpenDSS confirms" in cosim.write_report(folder).read_text("utf-8")
    assert list(folder.glob("figures/*.svg"))
    cosim.Result({"status": "failed"}).save(folder, report=False)
    assert cosim.load_result(folder).status == "failed"


@pytest.mark.parametrize("file", ["setpoints.csv", "setpoints.dss"])
def test_the_study_and_its_saved_setpoints_mean_what_they_meant(file):
    saved = cosim.load_result(SAVED / "run")
    again = cosim.validate(SAVED / "study.toml", SAVED / "run" / file, at=AT, optimum=False)
    assert again.status == "pass"
    assert again.summary["objective"]["validated"] == pytest.approx(saved.summary["objective"]["validated"], rel=1e-7)
    pd.testing.assert_series_equal(again.voltages.v_pu, saved.voltages.v_pu, rtol=1e-7)


@pytest.mark.parametrize("name", ["run", "timeseries"])
def test_new_results_keep_every_key_table_and_column(name):
    study, saved = SAVED / "study.toml", cosim.load_result(SAVED / name)
    new = cosim.run(study, at=AT, gap_percent=100) if name == "run" else cosim.run_timeseries(study, gap_percent=100)
    assert keys(saved.summary) <= keys(new.summary)
    for table, frame in saved.tables.items():
        assert set(frame) <= set(new.tables[table]), table
