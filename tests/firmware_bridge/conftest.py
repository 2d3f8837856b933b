import pytest
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo


@pytest.fixture(autouse=True)
def usb_bus(monkeypatch):
    """Stands in for the machine's USB ports, so that no test can come upon a real device."""

    class Bus(list):
        def plug(self, path, vendor=0x1A86, product=0x7523, serial_number=None, socket="1-1"):
            port = ListPortInfo(path, skip_link_detection=True)
            port.vid, port.pid, port.serial_number, port.location = vendor, product, serial_number, socket
            self.append(port)

    bus = Bus()
    monkeypatch.setattr(list_ports, "comports", lambda: list(bus))
    return bus
