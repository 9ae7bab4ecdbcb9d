import pytest


@pytest.fixture
def path(tmp_path, mocker):
    mocker.patch("os.fsync")  # or each reading waits for the disk
    return tmp_path / "cal.csv"
