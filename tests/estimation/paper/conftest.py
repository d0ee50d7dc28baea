import pytest

from benchmarks.paper_cells import jiang_surface


@pytest.fixture(scope="session")
def jiang(data_dir):
    return jiang_surface(data_dir)
