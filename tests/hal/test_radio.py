import pytest

from miatx import DeviceError, LinkError
from miatx.hal.radio import closing_radio


class Unreachable:
    def close(self):
        raise DeviceError("cannot silence it")


def test_a_failure_to_close_is_an_error():
    with pytest.raises(DeviceError, match="cannot silence"), closing_radio(Unreachable()):
        pass


def test_but_only_a_warning_behind_an_earlier_error(caplog):
    with pytest.raises(LinkError), closing_radio(Unreachable()):
        raise LinkError("the first")
    assert "cannot silence" in caplog.text
