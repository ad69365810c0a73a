import pytest
from brainflow.board_shim import BoardIds

from node_agents.devices.brainflow.address import board_name, parse_address
from schemas.errors import Invalid


def test_an_address_names_a_board_and_its_parameters():
    address = parse_address("CYTON_DAISY_WIFI_BOARD?ip_address=127.0.0.2&ip_port=6789&other_info=a=b%26c")
    assert address.board == "cyton-daisy-wifi"
    assert address.parameters == {"ip_address": "127.0.0.2", "ip_port": 6789, "other_info": "a=b&c"}
    assert parse_address("playback-file?file=a+b.csv&master_board=cyton").layout_board == "cyton"


def test_no_board_but_the_synthetic_one_is_taken_with_nothing_to_say_which_device():
    for board in {board_name(board.name) for board in BoardIds} - {"synthetic"}:
        with pytest.raises(Invalid, match=r"needs|search=true"):
            parse_address(board)


@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("cyton-wifi?ip_port=6789", "needs ip_address"),
        ("cyton-wifi?ip_port=6789&serial_port=COM3&search=false", "needs ip_address"),
        ("cyton-wifi?ip_port=6789&ip_address=", "not empty"),
        ("cyton-wifi?ip_port=6789&ip_address=%00", "printable"),
        ("biolistener?ip_address=127.0.0.1&ip_port=0", "from 1 to 65535"),
        ("ganglion?serial_port=COM3", "needs mac_address"),
        ("muse-2-bled?serial_port=COM3&mac_address=a", "needs serial_number"),
        ("a-newer-one?serial_port=COM3", "search=true"),
        ("playback-file?file=a&search=true", "needs master_board"),
        ("cyton?port=COM3", "unknown parameter port"),
        ("cyton?serial_port=a&serial_port=b", "twice"),
        ("muse-2?search=yes", "true or false"),
        ("5", "board's name"),
    ],
)
def test_a_wrong_address_is_invalid(address, words):
    with pytest.raises(Invalid, match=words):
        parse_address(address)


def test_a_search_is_allowed_when_asked_for():
    assert parse_address("muse-2?search=true").parameters == {}
