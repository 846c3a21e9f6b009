import pytest

from tests.contract.subjects import marked


@pytest.fixture(params=marked())
def subject(request):
    return request.param
