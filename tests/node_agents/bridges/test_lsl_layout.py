import pytest

from node_agents.devices.lsl.address import format_address, parse_address, predicate
from node_agents.devices.lsl.layout import LslSettings, Source, fill_in, parse_source, streams
from schemas.errors import Invalid, Refused


def layout(source, **config):
    settings = fill_in(LslSettings(**config), source)
    assert fill_in(LslSettings(**settings.plain()), source) == settings
    return streams(settings, source)


@pytest.mark.parametrize(
    "wanted", [{"name": "My amp"}, {"name": "a=b&c"}, {"type": "EEG", "hostname": "é+1"}]
)
def test_an_address_reads_back(wanted):
    assert parse_address(format_address(wanted)) == wanted


@pytest.mark.parametrize("address", [" ", "nam=x", "name=", "name=a&name=b", "name=a%00"])
def test_a_wrong_address_is_invalid(address):
    with pytest.raises(Invalid, match="address"):
        parse_address(address)


def test_a_quote_in_a_name_stays_text():
    assert predicate({"name": "Bo's", "type": "EEG"}) == """name=concat('Bo',"'",'s') and type='EEG'"""


def test_biopotentials_come_in_microvolts_with_labels_that_differ():
    channels = (("Cz", "", "volts"), ("Cz", "EOG", "mV"), ("", "", ""), ("Trig", "Stim", ""))
    exg = layout(Source("EEG", 500, "int16", channels), channels={"3": {"label": "Cz-2"}})["exg"]
    assert [(one.label, one.type, one.unit, one.scale) for one in exg.channels] == [
        ("Cz", "eeg", "uV", 1e6),
        ("Cz-3", "eog", "uV", 1e3),
        ("Cz-2", "eeg", "uV", 1),
        ("Trig", "misc", "", 1),
    ]


def test_other_streams_keep_their_units_unless_told_otherwise():
    source = Source("Gaze", 60, "double64", (("x", "", "V"),))
    assert layout(source)["data"].channels[0].unit == "V"
    assert layout(source, channels={"1": {"type": "emg", "unit": "mV"}})["exg"].channels[0].scale == 1000
    assert layout(Source("Markers", 0, "int32", (("", "", ""),))) == {}


@pytest.mark.parametrize(
    ("channels", "words"),
    [({"3": {}}, "channels 1 to 2"), ({"1": {"label": "a"}, "2": {"label": "a"}}, "must differ")],
)
def test_wrong_channels_are_invalid(channels, words):
    with pytest.raises(Invalid, match=words):
        layout(Source("EEG", 500, "int16", (("", "", ""),) * 2), channels=channels)


@pytest.mark.parametrize(
    ("count", "rate", "words"), [(2000, 1, "2000 channels"), (1, 1e9, "rate"), ("", 1, "read")]
)
def test_a_stream_beyond_the_limits_is_refused(count, rate, words):
    with pytest.raises(Refused, match=words):
        parse_source(
            f"<info><channel_count>{count}</channel_count><nominal_srate>{rate}</nominal_srate></info>"
        )
