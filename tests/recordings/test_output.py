import os
import stat

import pytest

from carrierzoo.recordings import RecordingError, atomic_output, check_output, read, write


def test_the_output_appears_only_at_the_end_with_ordinary_permissions(tmp_path):
    target = tmp_path / "result.npz"
    previous = os.umask(0o027)
    try:
        with atomic_output(target) as temporary:
            assert (temporary.parent, temporary.suffix) == (tmp_path, ".npz")
            temporary.write_text("new")
            assert not target.exists()
    finally:
        os.umask(previous)
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "new"
    assert stat.S_IMODE(target.stat().st_mode) == 0o640


def test_an_interruption_keeps_the_old_file(tmp_path):
    target = tmp_path / "result.npz"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_output(target) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_refused_by_any_name(tmp_path, link):
    source = target = tmp_path / "burst.npz"
    source.write_text("precious")
    if link:
        target = tmp_path / "alias.npz"
        link(source, target)
    with pytest.raises(RecordingError, match="replace the input"):
        check_output(target, inputs=[source])
    with pytest.raises(RecordingError, match="replace the input"):
        write(target, [1j], inputs=[source])
    assert source.read_text() == "precious"


def test_the_other_half_of_a_sigmf_pair_is_protected(tmp_path):
    data = tmp_path / "burst.sigmf-data"
    write(data, [1j])
    with pytest.raises(RecordingError, match="replace the input"):
        write(tmp_path / "burst.sigmf-meta", [2j], inputs=[data])
    assert read(data).received == [1j]


@pytest.mark.parametrize(
    ("name", "cause"), [(".", "a directory"), ("absent/x.npz", "no folder"), ("x" * 300, "long")]
)
def test_impossible_outputs_are_refused_beforehand(tmp_path, name, cause):
    with pytest.raises(RecordingError, match=cause):
        check_output(tmp_path / name)
