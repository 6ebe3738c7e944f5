import dataclasses
import io
import json
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleepfc_jax import InputError, load_model
from sleepfc_jax.formats.files.atomic import atomic_path
from sleepfc_jax.formats.stored.model_file import read_model, write_model
from tests.builders import damaged, noise


def score(path):
    return load_model(path).score(noise(), rate_hz=100)


def test_a_newer_format_asks_for_an_upgrade(model, tmp_path):
    arrays = dict(np.load(model, allow_pickle=False))
    arrays["description"] = json.dumps(json.loads(str(arrays["description"])) | {"version": 99})
    np.savez(tmp_path / "new.npz", **arrays)
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        load_model(tmp_path / "new.npz")


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", description={"a": 1})
    with pytest.raises(InputError, match="pickled"):
        load_model(tmp_path / "a.npz")


def test_a_declared_size_is_checked_before_it_is_allocated(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    with pytest.raises(InputError, match="not the size that it declares"):
        load_model(tmp_path / "a.npz")


@given(data=st.data())
def test_damaged_bytes_give_our_error_or_the_same_result(model, tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "damaged.npz"
    path.write_bytes(data.draw(damaged(model.read_bytes())))
    with suppress(InputError):
        assert np.array_equal(score(path).probabilities, score(model).probabilities)


@given(data=st.data(), value=st.sampled_from([None, -1, 0, 7, 10**9, 1e300, "x", [], [0], {}]))
def test_a_wrong_description_gives_our_error_or_probabilities(model, tmp_path_factory, data, value):
    path, file = tmp_path_factory.getbasetemp() / "wrong.npz", read_model(model)
    section = data.draw(st.sampled_from(["architecture", "window", "preprocessing", "readout", "provenance"]))
    field = data.draw(st.sampled_from(sorted(getattr(file, section))))
    write_model(path, dataclasses.replace(file, **{section: getattr(file, section) | {field: value}}))
    with suppress(InputError):
        assert np.allclose(score(path).probabilities.sum(1), 1)


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    (tmp_path / "a").write_text("old")
    with suppress(KeyboardInterrupt), atomic_path(tmp_path / "a") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}
