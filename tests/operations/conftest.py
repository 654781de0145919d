import pytest

from support.rolling import Balancer


@pytest.fixture
def balancer():
    yield (balancer := Balancer())
    balancer.close()
