import re
from pathlib import Path

import msgspec
import pytest

from testbed import InputError, Scenario, load_scenario
from testbed.files import read_json

TEXT = '[video]\nrequests = [2.2, 3.0]  # two users\nrate_bps = 5e6\n\n[radio]\nwaveform = "wifi"\n'


def load(tmp_path, content, *overrides):
    path = tmp_path / "scenario.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_scenario(path, overrides)


def test_the_defaults_are_the_papers():
    scenario = load_scenario()
    assert (scenario.video.rate_bps, scenario.model.noise_w, scenario.model.slot_s) == (18.59e6, 1e-9, 0.1)
    assert scenario.video.requests == (2.2, 2.4, 2.8, 3.4, 3.6)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.replace("two", "zwölf").encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace(" = ", "\u00a0= "),
    ],
)
def test_every_way_of_saving_reads_the_same(tmp_path, content):
    scenario = load(tmp_path, content)
    assert (scenario.video.requests, scenario.video.rate_bps, scenario.radio.waveform) == (
        (2.2, 3.0),
        5e6,
        "wifi",
    )


def test_overrides_win_and_need_no_quotes(tmp_path):
    scenario = load(
        tmp_path, TEXT, "radio.waveform=full64", "video.requests=[1, 5]", "link.adapt_margin=false"
    )
    assert (scenario.radio.waveform, scenario.video.requests, scenario.link.adapt_margin) == (
        "full64",
        (1, 5),
        False,
    )
    assert scenario.video.rate_bps == 5e6


def test_a_capture_selects_wifi_unless_told_otherwise_and_lies_beside_the_scenario(tmp_path):
    text = '[channel]\nmodel = "capture"\nfiles = ["a.pcap"]\n'
    assert load(tmp_path, text).radio.waveform == "wifi"
    assert load(tmp_path, text).channel.files == (str(tmp_path / "a.pcap"),)
    assert load(tmp_path, text, "radio.waveform=full64").radio.waveform == "full64"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[video]\nreqests = [2.0]", "unknown key 'video.reqests'. Did you mean 'requests'"),
        ("[vidoe]\nrequests = [2.0]", "Did you mean 'video'"),
        ("[video]\nairtime = 1", "belongs in the [radio] table"),
        ("airtime = 1", "belongs in the [radio] table"),
        ('[radio]\nwaveform = "wify"', "Did you mean 'wifi'"),
        ("[radio]\nairtime = 2", "radio.airtime: expected a number <= 1"),
        ("[radio]\nairtime = 0,02", "decimals with a point"),
        ("[video]\nrequests = [2,2; 2,4]", "decimals with a point"),
        ("[video]\nrequests = [2,2, 2,4]", "may be a decimal mark"),
        ("[radio]\nwaveform = “wifi”", "straight quotes"),
        ("[link]\nmargin_db = nan", "finite"),
        ("[channel]\nmean_gains = [1e-6, 1e-6]", "2 values, but video.requests names 5 users"),
        (f"[video]\nrequests = {[2.0] * 257}", "<= 256"),
        ("version = 2", "Upgrade viewcast"),
    ],
)
def test_bad_input_names_cause_and_remedy(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(tmp_path, content)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("airtime=1", "Write radio.airtime"),
        ("radio.airtime", "gives no value"),
        ("radio.airtme=1", "'airtime'"),
    ],
)
def test_a_bad_override_names_the_remedy(override, message):
    with pytest.raises(InputError, match=message):
        load_scenario(overrides=[override])


def test_json_with_a_repeated_key_is_ambiguous(tmp_path):
    (tmp_path / "p.json").write_text('{"a": 1, "a": 2}')
    with pytest.raises(InputError, match="'a' is given twice"):
        read_json(tmp_path / "p.json")


def test_the_manual_explains_every_key():
    manual = "".join(page.read_text() for page in (Path(__file__).parents[3] / "docs").glob("*.md"))
    tables = [field for field in msgspec.structs.fields(Scenario) if field.name != "version"]
    keys = [(table.name, key) for table in tables for key in table.type.__struct_fields__]
    assert [(table, key) for table, key in keys if not re.search(rf"`({table}\.)?{key}\b", manual)] == []


@pytest.mark.parametrize(
    ("word", "encoding"), [("Замеры", "cp1251"), ("测量数据", "gbk"), ("측정값", "cp949")]
)
def test_a_foreign_code_page_does_in_a_comment_but_not_in_a_path(tmp_path, word, encoding):
    assert load(tmp_path, f"# {word}\n{TEXT}".encode(encoding)) == load(tmp_path, TEXT)
    with pytest.raises(InputError, match=r"line 2.*Save the file as UTF-8"):
        load(tmp_path, f'[content]\npath = "{word}"\nsource = "images"\n'.encode(encoding))


def test_a_western_code_page_is_read(tmp_path):
    scenario = load(tmp_path, '[content]\npath = "Größe"\nsource = "images"\n'.encode("cp1252"))
    assert scenario.content.path.endswith("Größe")
