import os

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.harness")

from tests.harness import Site, need  # noqa: E402
from tests.network import NoNamespaceError, private_network  # noqa: E402

# Tests fail on a traceback in any output, so none may be put as a sentence.
os.environ["CODEDCACHE_TRACEBACK"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    site.close()


@pytest.fixture
def namespace():
    try:
        with private_network():
            yield
    except NoNamespaceError as error:
        need(False, str(error))
