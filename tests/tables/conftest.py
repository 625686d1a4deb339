import pytest

from cvc_torch.tables import read_table


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file and read it back."""

    def save_and_read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return save_and_read
