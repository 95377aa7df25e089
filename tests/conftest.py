import gc
import os
import sys

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.harness")

from tests.harness import Site, need  # noqa: E402
from tests.network import NoNamespaceError, private_network  # noqa: E402

# Tests fail on a traceback in any output, so none may be put as a sentence.
os.environ["CODEDCACHE_TRACEBACK"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Otherwise the collector walks every loaded library again and again."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path, forks=sys.platform == "linux")
    yield site
    site.close()


@pytest.fixture
def namespace():
    try:
        with private_network():
            yield
    except NoNamespaceError as error:
        need(False, str(error))
