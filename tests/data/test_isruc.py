import shutil

import pytest

from sleepfc_jax.data import isruc
from sleepfc_jax.errors import InputError
from sleepfc_jax.stages import stage_names
from tests.builders import REAL_DATA, channel, noise, read_rows, write_edf, write_nemar_night
from tests.data.test_dataset import load

STAGES = ["W", "N1", "N2", "N3", "R"] + ["W"] * 30
KEPT = ["W", "N1", "N2", "N3", "REM"]


def write_original(folder, numbers, seed=0):
    for number in numbers:
        path = folder / str(number) / f"{number}.rec"
        write_edf(path, channel("C4-A1", noise(30 * len(STAGES), seed=[seed, number])))
        path.with_name(f"{number}_1.txt").write_text("0\n1\n2\n3\n5\n" + "0\n" * 30)
        path.with_name(f"{number}_2.txt").write_text("2\n" * 35)


@pytest.fixture
def short_benchmark(monkeypatch):
    monkeypatch.setattr(isruc, "_RECORDED_EPOCHS", 10 * len(STAGES))


def test_both_layouts_give_the_same_people_and_stages_with_no_warning(tmp_path, short_benchmark):
    write_original(tmp_path / "original", range(1, 11))
    for number in range(1, 11):
        write_nemar_night(tmp_path / "nemar", f"III{number:03}", STAGES)
    write_nemar_night(tmp_path / "nemar", "I001", STAGES)
    write_original(tmp_path / "nemar", [1, 11])  # the download went into a folder that was not the benchmark
    original, nemar = (load(tmp_path / name, "isruc") for name in ("original", "nemar"))
    assert [stage_names(night.stages) for night in nemar.nights] == [KEPT] * 10
    assert nemar.label_fingerprint == original.label_fingerprint
    assert nemar.warnings + original.warnings == []


def test_a_missing_night_is_named(tmp_path, short_benchmark):
    write_original(tmp_path, [1, 2, 3, 4, 5, 6, 8, 9, 10])
    [warning] = load(tmp_path, "isruc").warnings
    assert "only 9 of the 10 nights" in warning
    assert "missing: 7" in warning


def test_ten_nights_of_another_length_are_not_the_benchmark(tmp_path):
    write_original(tmp_path, range(1, 11))
    assert "350 epochs before trimming, and not 8,889" in load(tmp_path, "isruc").warnings[0]


def test_subgroup_one_is_named_and_its_first_scorer_is_read(tmp_path):
    write_original(tmp_path / "original", [1, 11])
    events = write_nemar_night(tmp_path / "nemar", "I003", ["U", *STAGES])
    heading, *rows = events.read_text("utf-8-sig").splitlines()
    rows = [f"{heading}\tscorer2_label\tscorer2_label_value", *(f"{row}\tSleep stage N2\t2" for row in rows)]
    events.write_text("\n".join(rows))
    for name in ("original", "nemar"):
        dataset = load(tmp_path / name, "isruc")
        assert "from ISRUC's subgroup I." in dataset.warnings[-1]
        assert stage_names(dataset.nights[0].stages) == KEPT


def test_the_two_nights_of_a_person_in_subgroup_two_stay_together(tmp_path):
    for person in (1, 2):
        write_original(tmp_path / "original" / str(person), [1, 2], seed=person)
        for session in (1, 2):
            write_nemar_night(tmp_path / "nemar", f"II00{person}", STAGES, session)
    for name, people in (("original", ["1", "1", "2", "2"]), ("nemar", ["II001", "II001", "II002", "II002"])):
        dataset = load(tmp_path / name, "isruc")
        assert [night.subject for night in dataset.nights] == people
        assert "4 nights of 2 people include ISRUC's subgroup II" in dataset.warnings[0]

    (tmp_path / "original" / "2" / "1" / "1_1.txt").unlink()  # person 1 has a file of the same name
    with pytest.raises(InputError, match="no hypnogram"):
        load(tmp_path / "original", "isruc")


def test_subgroups_whose_numbers_clash_are_refused(tmp_path):
    write_original(tmp_path / "subgroupI", [1, 2, 3])
    shutil.copytree(tmp_path / "subgroupI", tmp_path / "subgroupIII")
    with pytest.raises(InputError, match=r"several subgroups.*subgroupIII"):
        load(tmp_path, "isruc")


@pytest.mark.parametrize(("name", "cause"), [("1.rar", "not been unpacked"), ("subject1.mat", "last 30 epochs")])
def test_other_forms_of_the_dataset_are_named(tmp_path, name, cause):
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=f"{cause}.*sleepfc download isruc"):
        load(tmp_path, "isruc")


@pytest.mark.realdata
def test_nights_of_the_real_lengths_are_the_benchmark(tmp_path):
    for row in read_rows(REAL_DATA / "isruc" / "kept-counts.csv"):
        kept = [stage.replace("REM", "R") for stage in KEPT for _ in range(int(row[stage]))]
        write_nemar_night(
            tmp_path, f"III{row['subject']:0>3}", kept + ["W"] * (int(row["recorded_epochs"]) - len(kept))
        )
    found = load(tmp_path, "isruc").describe()
    assert found["counts"] == {"W": 1674, "N1": 1217, "N2": 2616, "N3": 2016, "REM": 1066}
    assert found["warnings"] == []
