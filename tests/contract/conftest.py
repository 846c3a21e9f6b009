import pytest

from tests.contract.subjects import SUBJECTS


@pytest.fixture(params=SUBJECTS, ids=str)
def subject(request):
    return request.param
