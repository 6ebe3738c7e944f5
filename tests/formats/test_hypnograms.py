import datetime as dt
import json
from contextlib import suppress
from fractions import Fraction

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.alignment import align
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.formats.recordings.annotations import Annotation
from sleepfc_jax.formats.recordings.edf_writer import write_annotations
from sleepfc_jax.formats.recordings.recording import Recording
from sleepfc_jax.stages import count_stages, stage_names
from tests.builders import REAL_DATA, damaged


def nsrr(kind, concept, start, duration):
    return (
        f"<ScoredEvent><EventType>{kind}</EventType><EventConcept>{concept}</EventConcept>"
        f"<Start>{start}</Start><Duration>{duration}</Duration></ScoredEvent>"
    )


def rater(name, stages):
    epochs = (
        f"<epoch><epoch_start>{30 * i}</epoch_start><epoch_end>{30 * i + 30}</epoch_end><stage>{stage}</stage></epoch>"
        for i, stage in enumerate(stages)
    )
    return f"<rater name='{name}'><stages>{''.join(epochs)}</stages></rater>"


def rml(**scorers):
    stagings = (
        f"<{scorer}><NeuroAdultAASMStaging>"
        + "".join(f'<Stage Type="{stage}" Start="{start}"/>' for stage, start in stages)
        + f"</NeuroAdultAASMStaging></{scorer}>"
        for scorer, stages in scorers.items()
    )
    scoring = f"<ScoringData><StagingData>{''.join(stagings)}</StagingData></ScoringData>"
    return f'<PatientStudy xmlns="urn:x">{scoring}</PatientStudy>'


PHILIPS = [("Wake", 0), ("NonREM1", 60), ("NonREM2", 90), ("NotScored", 120), ("NonREM3", 150), ("REM", 180)]
NIGHT = "W W N1 N2 ? N3 REM"
TABLES = {
    "one a line": "Hypnogram of a night\n\nWake\nW\nS1\nStage 2\nMT\nSleep stage 4\nR\n",
    "french": "stade\nÉveil\néveil\nStade 1\nN2\n?\nSommeil profond\nSommeil paradoxal\n",
    "german": "Epoche,Stadium\n1,Wach\n2,Wach\n3,N1\n4,N2\n6,Tiefschlaf\n7,REM-Schlaf\n",
    "spanish": "época,fase\n0,Vigilia\n1,Vigilia\n2,Fase 1\n3,Fase 2\n4,\n5,Fase 3\n6,MOR\n",
    "codes": "0\n0\n1\n2\n9\n4\n5\n",
    "floats": "0.0\n0.0\n1.0\n2.0\n-1.0\n3.0\n4.0\n",
    "bids": "onset,duration,trial_type\n0.0,60.0,W\n60,30,N1\n95,12,arousal\n90,30,N2\n150,30,N3\n180,30,REM\n",
    "no headings": "0,60,W\n60,30,N1\n90,30,N2\n150,30,N3\n180,30,R\n",
    "onsets only": "stage,onset\nW,0\nW,30\nN1,60\nN2,90\nN3,150\nREM,180\n",
    "changes only": "time (min),stage\n0,W\n1,N1\n1.5,N2\n2,?\n2.5,N3\n3,REM\n",
    "pandas": ",Stage\n0,W\n1,W\n2,N1\n3,N2\n4,?\n5,N3\n6,R\n",
    "bouts by epoch": "epoch,duration (epochs),stage\n1,2,W\n3,1,N1\n4,1,N2\n6,1,N3\n7,1,REM\n",
    "first and last": "Start Epoch,End Epoch,Stage\n1,2,W\n3,3,N1\n4,4,N2\n6,6,N3\n7,7,REM\n",
    "end to end": "stage,duration\nW,60\nN1,30\nN2,30\n?,30\nN3,30\nREM,30\n",
    "samples too": "start_sample,onset,duration,stage\n0,0,60,W\n6000,60,30,N1\n9000,90,30,N2\n"
    "15000,150,30,N3\n18000,180,30,R\n",
    "r": "onset,stage\n1,0,W\n2,30,W\n3,60,N1\n4,90,N2\n5,150,N3\n6,180,REM\n",
    "elapsed": "Time,Stage\n00:00:00,W\n00:00:30,W\n00:01:00,N1\n00:01:30,N2\n00:02:30,N3\n00:03:00,R\n",
    "noxturnal": "Start Time,End Time,Event,Duration,\n[],[],[],[s],\n"
    "1/2/2020 11:58:53 PM,1/2/2020 11:58:53 PM,Analysis Start,0,\n"
    "1/2/2020 11:59:00 PM,1/3/2020 12:00:00 AM,Wake,60,\n1/3/2020 12:00:00 AM,1/3/2020 12:00:30 AM,N1,30,\n"
    "1/3/2020 12:00:30 AM,1/3/2020 12:01:00 AM,N2,30,\n1/3/2020 12:00:30 AM,1/3/2020 12:01:00 AM,Hypopnea,30,\n"
    "1/3/2020 12:01:30 AM,1/3/2020 12:02:00 AM,N3,30,\n1/3/2020 12:02:00 AM,1/3/2020 12:02:30 AM,REM,30,\n",
}
OTHERS = {
    "remlogic": "RemLogic Event Export\nPatient:\tX\nRecording Date:\t02/03/2020\n\nEvents Included:\nSLEEP-REM\n"
    "SLEEP-S0\n\n"
    "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\n"
    "W\tLeft\t23:59:00\tSLEEP-S0\t30\nW\tLeft\t23:59:30\tSLEEP-S0\t30\n"
    "S1\tLeft\t00:00:00\tSLEEP-S1\t30\nS1\tLeft\t00:00:25\tMCAP-A1\t31\nS2\tLeft\t00:00:30\tSLEEP-S2\t30\n"
    "MT\tLeft\t00:01:00\tSLEEP-MT\t30\nS4\tLeft\t00:01:30\tSLEEP-S4\t30\nR\tLeft\t00:02:00\tSLEEP-REM\t30\n",
    "domino": "Signal ID: SchlafProfil\\profil\nStart Time: 02.03.2020 23:58:30\nUnit: \nSignal Type: Discret\n"
    "Events list: N4,N3,N2,N1,REM,Wake,Movement\nRate: 30 s\n\n"
    "23:58:30,000; A\n23:59:00,000; Wake\n23:59:30,000; Wake\n"
    "00:00:00,000; N1\n00:00:30,000; N2\n00:01:00,000; Artefact\n00:01:30,000; N4\n00:02:00,000; REM\n",
    "spaces": "1 Sleep stage W\n2 Sleep stage W\n3 Sleep stage 1\n4 Sleep stage 2\n6 Sleep stage 3\n7 Sleep stage R\n",
    "a series": ",0\n0,W\n1,W\n2,N1\n3,N2\n4,\n5,N3\n6,R\n",
    "a missing value": 'stage\nW\nW\nN1\nN2\n""\nN3\nREM\n',
    "with a flag": "0\t0\n0\t0\n1\t0\n2\t0\n9\t0\n3\t0\n5\t0\n",
    "spisop": "0\t0\n0\t1\n1\t0\n2\t2\n8\t0\n4\t0\n5\t0\n",
    "visbrain": "*Duration_sec\t210.0\n*Datafile\ta.edf\nWake 59.99\nN1 89.99\nN2 119.99\nArt 149.99\nN3 179.99\n"
    "REM 209.99\n",
    "visbrain's manual": "Stage\tDuration\nWake\t60\nN1\t90\nN2\t120\nArt\t150\nN3\t180\nREM\t210\n",
    "elan": "time_base 15.000000\nsampling_period 0.01\nepoch_nb 14\nepoch_list\n"
    + "".join(f"{code}\n" * 2 for code in (0, 0, 1, 2, -1, 4, 5)),
    "luna": "# W | Wake\nclass\tinstance\tchannel\tstart\tstop\tmeta\n"
    "W\t.\t.\te:1\te:2\t.\nN1\t.\t.\t60\t+30\t.\n"
    "arousal\t.\tC3\t61\t65\t.\nN2\t.\t.\t0+00:01:30\t120\t.\nN3\t.\t.\t150\t...\t.\nR\t.\t.\te:7\t.\t.\n",
    "events on the edge": "23:59:00.00\tSTAGE - W\n23:59:30.00\tSNORE\n23:59:30.20\tUNHEARD OF\n"
    "00:00:00.00\tSTAGE - N1\n"
    "00:00:30.00\tSTAGE - N2\n00:01:00.00\tSTAGE - MVT\n00:01:30.00\tSTAGE - N3\n00:02:00.00\tSTAGE - R\n",
    "columns that agree": "stage,code,R&K,position\nW,0,W,R\nW,0,W,R\nN1,1,S1,R\nN2,2,S2,R\n"
    "?,9,MT,R\nN3,4,S4,R\nR,5,R,R",
    "scoringhero": json.dumps(
        [
            [
                {"epoch": i + 1, "start": 30 * i, "end": 30 * i + 30, "stage": stage, "digit": -1, "clean": i % 2}
                for i, stage in enumerate(["Wake", "Wake", "N1", "N2", None, "N3", "REM"])
            ],
            [{"key": "A", "event": "Artefact", "start": 3, "end": 5}],
        ]
    ),
    "json columns": '{"onset": [0, 60, 90, 150, 180], "duration": [60, 30, 30, 30, 30], "stage": [0, 1, 2, 3, 4]}',
    "wonambi": f"<annotations>{rater('new', ['Unknown'] * 7)}"
    f"{rater('a', ['Wake', 'Wake', 'NREM1', 'NREM2', 'Artefact', 'NREM3', 'REM'])}</annotations>",
    "philips": rml(MachineStaging=[("Wake", 0)], UserStaging=PHILIPS),
    "pages": "Epoch,Stage\n1,W\n2,W\n3,N1\nEpoch,Stage\n4,N2\n5,?\nEpoch,Stage\n6,N3\n7,REM\n",
    "r's table": '"onset" "stage"\n' + "".join(f'"{i + 1}" {30 * i} "{x}"\n' for i, x in enumerate(NIGHT.split())),
    "timedelta": "time,stage\n"
    + "".join(f"0 days 00:0{i // 2}:{i % 2 * 3}0,{x}\n" for i, x in enumerate(NIGHT.split())),
    "run lengths": "stage,n_epochs\nW,2\nN1,1\nN2,1\n?,1\nN3,1\nREM,1\n",
    "pandas' json": json.dumps({"stage": dict(enumerate(NIGHT.split()))}),
    "one line": "W, W, N1, N2, ?, N3, REM",
    "json": "[0, 0, 1, 2, -1, 3, 4]",
    "json words": '{"stages": ["W", "W", "N1", "N2", null, "N3", "REM"]}',
    "profusion": "<CMPStudyConfig><EpochLength>30</EpochLength><SleepStages>"
    + "".join(f"<SleepStage>{code}</SleepStage>" for code in "0012645")
    + "</SleepStages></CMPStudyConfig>",
    "nsrr": '<?xml version="1.0" encoding="UTF-8"?><PSGAnnotation><ScoredEvents>'
    + nsrr("Respiratory|Respiratory", "Hypopnea|Hypopnea", 120, 30)
    + nsrr("Stages|Stages", "Wake|0", 0, 60.0)
    + "".join(nsrr("Stages|Stages", f"Stage {n} sleep|{n}", start, 30) for n, start in ((1, 60), (2, 90), (4, 150)))
    + nsrr("Stages|Stages", "REM sleep|5", 180, 30)
    + "</ScoredEvents></PSGAnnotation>",
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(content, **options):
        path = tmp_path_factory.getbasetemp() / "stages"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_hypnogram(path, HypnogramOptions(**options))

    return read


def names(stages):
    return " ".join(stage_names(stages))


def lined_up(hypnogram, recording):
    return align(hypnogram, recording)[:2]


def recording(epochs, start="23:59:00", date=None):
    return Recording("a.edf", "", np.zeros(3000 * epochs), Fraction(100), date, start and dt.time.fromisoformat(start))


@pytest.mark.parametrize("name", TABLES | OTHERS)
def test_every_format_gives_the_same_night(read, name):
    assert names(read((TABLES | OTHERS)[name]).stages) == NIGHT


@pytest.mark.parametrize("name", TABLES)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    separator=st.sampled_from([",", ";", "\t", "|", " , "]),
    case=st.sampled_from([str, str.upper, str.lower]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_a_table_reads_the_same_however_it_is_saved(read, name, encoding, separator, case, line_end):
    text = case(TABLES[name]).replace(",", separator).replace("\n", line_end)
    assert names(read((text.replace(".", ",") if ";" in text else text).encode(encoding)).stages) == NIGHT


def test_a_workbook_is_read_from_the_sheet_that_has_stages(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on this study"])
    sheet = book.create_sheet()
    sheet.append(["Time", "Stage", "SpO2"])
    for i, stage in enumerate(NIGHT.split()):
        sheet.append([dt.datetime(2020, 3, 2, 23, 59) + dt.timedelta(seconds=30 * i), stage, 97])
    book.save(tmp_path / "a.xlsx")
    assert names(lined_up(read_hypnogram(tmp_path / "a.xlsx"), recording(8, "23:58:30"))[0]) == f"? {NIGHT}"


@pytest.mark.parametrize(
    ("text", "codes", "expected", "warned"),
    [
        ("0 3 4", None, "W N3 REM", "aasm"),
        ("0 4 5", None, "W N3 REM", "rk"),
        ("0 2 3", None, "W N2 N3", None),
        ("1 1 3", None, "N1 N1 N3", "aasm"),
        ("0 8 4", "aasm", "W ? REM", None),
        ("0 W N1", None, "W N1", None),
        ("0 0.0 2.0", None, "W N2", None),
        ("0 3 4", "rk", "W N3 N3", None),
        ("W 4 R", None, "W N3 REM", None),
        ("5 1 light", "5=W, 1=N3, Light=N2", "W N3 N2", None),
    ],
)
def test_numbers_follow_the_scheme_and_a_guess_is_admitted(read, text, codes, expected, warned):
    hypnogram = read(text.replace(" ", "\n"), codes=codes)
    assert names(hypnogram.stages) == expected
    assert [f"`{warned}`" in warning for warning in hypnogram.warnings] == [True] * bool(warned)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("W\nN1\n\nN5\nN2", "line 4 has 'N5'"),
        ("Wkae\nN1\nN2", "line 1 has 'Wkae'"),
        ("0\n1\n7\n2", "line 3 has '7'"),
        ("onset,duration,event\n0,30,W\n30,30,Leicht\n60,30,N2", "line 3 has 'Leicht'"),
        ("onset,duration,event\n0,30,Éveil\n30,30,N2".encode("mac_roman"), "line 2"),
        ("onset,duration,stage\n0,60,W\n30,30,N1", "both W and N1"),
        ("onset,stage\n0,W\n30000,W\n60000,W\n90000,N1", "advance by 30000"),
        ("onset,stage\n0,W\n1,W\n2,N1", "advance by 1"),
        ("time,stage\n22:30,W\n22:30,W\n22:31,N1", "'22:30'"),
        ("onset,stage\n0,W\n30,W\nsoon,N1\n90,N1", "line 4"),
        ("onset,stage\nn/a,W\n30,W\n60,N1\n90,N1", "line 2"),
        ("[Infinity, 0, 1, 2, 3]", "item 1"),
        ("onset,duration,stage\n0,1e9,W", "limit is 14"),
        ("a,b\nW,W\nN1,N2\nN2,N3", "columns 1 and 2"),
        ("wake (0)\nwake (0)\nN1\nN2", "line 1"),
        ("22:31,W\n22:32,N1\n22:33,N2", "no seconds"),
        ("*Duration_sec\t600\nW\t180\nN1\t120", "times don't rise"),
        ("a\tt\ts\n" + "".join(f"x\t{30 * (i % 6)}\tN2\n" for i in range(12)), "start again at line 8"),
        ("time,stage\n" + "".join(f"{h % 24}:00:00,N{h % 2 + 1}\n" for h in [*range(23, 31), 23]), "start again"),
        ("epoch,stage\n1,W\n2,N1\n3,N2\n1,W\n2,N1\n3,N2", "start again at line 5"),
        ("onset,stage\n0,W\n30,W\n23:01:00,N1\n90,N1", "mix seconds and clock times"),
        ("stage,mine\nW,\nN1,N2\nN2,\nN2,", "'stage' and 'mine'.*--stage-column"),
        ("stage,scorer 2\n0,0\n1,2\n2,2\n2,3", "'stage' and 'scorer 2'.*--stage-column"),
        ("stage,when\nW,23h00\nN1,23h01\nN2,23h02", "column 'when' looks like times"),
        ("epoch,x,stage\n" + "".join(f"{i + 1},{20 * i},N2\n" for i in range(9)), "--epoch-seconds 20"),
        ("onset,duration,stage\n0,5,W\n5,5,N1", "--epoch-seconds 5"),
        ("Leicht\nLeicht\nTraum\nTraum", r"none of its labels \('Leicht', 'Traum'\).*--codes"),
        ("epoch,stage\n1,W\n2,W\nepoch,stage\n1,N2\n2,N2", "start again at line 5"),
        ("x,y\n" + "0,N2\n" * 7 + "onset,stage\n0,W", "above the headings in line 9"),
        ("lengths,values\n2,W\n1,N1\n9,N2\n4,N3", "column 'lengths' may say how long"),
        ("?\n?\n?", "all its epochs are unscored"),
        ("<night><e>Wake</e><e>N1</e><e>N2</e></night>", "seems to hold stages"),
        ('{"first": "Wake", "second": "N1", "third": "N2"}', "seems to hold stages"),
        ("onset,duration,stage\n" + "".join(f"{3000 * i},3000,W\n" for i in range(9)), "lasts 3000 s"),
        ("", "empty"),
        ("Dear colleague,\nthe night is attached.", "no sleep stages"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "not valid XML"),
        ("[0, 1,", "not valid JSON"),
        pytest.param(b" " * 50_000_001, "limit of 50 MB", id="too large"),
    ],
)
def test_what_is_ambiguous_gets_a_message_that_names_the_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        _ = read(text).stages


@pytest.mark.parametrize("name", ["noxturnal", "remlogic", "domino"])
@pytest.mark.parametrize(
    ("start", "expected"),
    [("23:58:00", "? ? W W N1 N2"), ("00:00:30", "N2 ? N3 REM ? ?"), ("23:58:53", "W W N1 N2 ? N3")],
)
def test_clock_times_are_aligned_across_midnight(read, name, start, expected):
    stages, warnings = lined_up(read((TABLES | OTHERS)[name]), recording(6, start))
    assert (names(stages), bool(warnings)) == (expected, start.endswith("53"))


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("clock time,stage\n00:00:00,N1\n00:00:30,N2", "? ? N1 N2", None),
        ("time,stage\n00:00:00,N1\n00:00:30,N2", "N1 N2 ? ?", "midnight"),
        ("elapsed,stage\n00:00:30,N1\n00:01:00,N2", "? N1 N2 ?", None),
        ("# orig_time : 2020-03-02 23:59:30\n0,30,N1\n30,30,N2", "? N1 N2 ?", "by the clock"),
        ("onset,duration,stage\n0,30,N1", "N1 ? ? ?", "75% of the recording"),
        ("onset,duration,stage\n0,9000,N1", "N1 N1 N1 N1", "outside the recording"),
        ("W\nN1\n\nN2", "W N1 ? N2", "blank lines"),
        (",stage\n2,N1\n3,N2", "? N1 N2 ?", "--hypnogram-shift 30"),
        ("Start time: 23:58:00\nstage\nW\nW\nN1\nN2", "W W N1 N2", "--hypnogram-shift -60"),
        ("date,onset,duration,stage\n01.01.01,0,60,W\n02.01.01,60,60,N1", "W W N1 N1", None),
        ("time (UTC),stage\n22:59:00,W\n22:59:30,W\n23:00:00,N1\n23:00:30,N2", "W W N1 N2", "UTC+01:00"),
        ("0\n1\n6\n6", "W N1 ? ?", "read as unscored"),
    ],
)
def test_a_doubtful_alignment_is_settled_by_the_file_or_warned_of(read, text, expected, warning):
    stages, warnings = lined_up(read(text), recording(4))
    assert (names(stages), [warning in each for each in warnings]) == (expected, [True] * bool(warning))


def test_clock_times_that_miss_the_recording_are_refused(read):
    with pytest.raises(InputError, match="none of its stages falls within"):
        lined_up(read(OTHERS["domino"]), recording(6, "14:00:00"))
    with pytest.raises(InputError, match="no start time"):
        lined_up(read(OTHERS["domino"]), recording(6, None))


def test_annotations_count_from_their_own_files_start(tmp_path):
    bouts = [Annotation(0, 60, "Sleep stage 2"), Annotation(10, None, "Lights off"), Annotation(35, 5, "Wake")]
    write_annotations(tmp_path / "a.edf", bouts, start=dt.datetime(2020, 3, 3, 0, 0, 30), equipment="x")
    assert (
        names(lined_up(read_hypnogram(tmp_path / "a.edf"), recording(6, date=dt.date(2020, 3, 2)))[0])
        == "? ? ? N2 N2 ?"
    )


def test_without_times_only_a_small_difference_in_length_is_trimmed(read):
    stages, [warning] = lined_up(read("N2\n" * 15), recording(10))
    assert len(stages) == 10
    assert "trimmed" in warning
    assert "pandas' 0" in lined_up(read("0\n" + "2\n" * 10), recording(10))[1][0]
    with pytest.raises(InputError, match=r"16 epochs, and a\.edf has 10"):
        lined_up(read("N2\n" * 16), recording(10))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("stage,mine\nW,W\nN1,N2", {"stage_column": "Mine"}, "W N2"),
        ("0,W,W\n30,N1,N2", {"stage_column": "3"}, "W N2"),
        ("t,x\n0,Leicht\n30,Traum\n60,Traum", {"codes": "Leicht=N1,Traum=REM"}, "N1 REM REM"),
        (
            "onset,duration,stage\n" + "".join(f"{5 * i},5,N{i // 4 + 1}\n" for i in range(12)),
            {"epoch_seconds": 5},
            "N1 N3",
        ),
        (f"<a>{rater('a', ['Wake'])}{rater('b', ['REM'])}</a>", {"stage_column": "b"}, "REM"),
    ],
)
def test_the_remedy_that_a_refusal_names_works(read, text, options, expected):
    with pytest.raises(InputError, match=f"--{next(iter(options)).replace('_', '-')}"):
        read(text)
    assert names(read(text, **options).stages) == expected


def test_a_first_row_with_an_empty_stage_keeps_its_place(read):
    assert names(read("\t0\n0\t0\n0\t0\n1\t1\n2\t0\n").stages) == "? W W N1 N2"


def test_automatic_scorers_are_recognised(read):
    by_yasa = OTHERS["scoringhero"].replace('"clean": 1', '"source": "YASA"')
    assert [read(text).labelled_by for text in (OTHERS["scoringhero"], by_yasa, OTHERS["philips"])] == [
        None,
        "YASA",
        None,
    ]
    assert "automatic" in read(rml(MachineStaging=PHILIPS)).labelled_by


def test_the_last_stage_of_a_philips_file_runs_to_the_recordings_end(read):
    assert names(lined_up(read(OTHERS["philips"]), recording(9))[0]) == f"{NIGHT} REM REM"


def test_a_stage_that_is_left_out_is_named(read):
    hypnogram = read("onset,duration,stage\n0,30,W\n30,0,N1\n60,30,N2\n70,3,Wake\n90,30,N2")
    assert (names(hypnogram.stages), hypnogram.warnings[0][-8:]) == ("W ? N2 N2", "(line 3)")


@pytest.mark.parametrize(
    ("place", "levels"),
    [
        ("sub-1/eeg/sub-1_task-nap_events.json", {"1": "W", "2": "REM", "3": "N1", "7": "artefact"}),
        ("task-nap_events.json", {"1": "Wakefulness", "2": "Rapid eye movement sleep", "3": "Non-REM 1", "7": "?"}),
        ("sub-1/events.json", {"s1": {"Description": "wake"}, "s2": "Stage R", "s3": "N1 (light)", "s7": "Noise"}),
    ],
)
def test_bids_levels_decide_the_codes_and_are_inherited(tmp_path, place, levels):
    table = tmp_path / "sub-1" / "eeg" / "sub-1_task-nap_events.tsv"
    table.parent.mkdir(parents=True)
    table.write_text("onset\tduration\tcolumn\n0\t0\t1\n30\t0\t1\n60\t0\t3\n90\t0\t7\n120\t0\t2\n")
    (tmp_path / "task-other_events.json").write_text(json.dumps({"column": {"Levels": {"1": "N3", "3": "N2"}}}))
    (tmp_path / place).write_text(json.dumps({"column": {"Levels": levels}}))
    assert (names(read_hypnogram(table).stages), read_hypnogram(table).warnings) == ("W W N1 ? REM", ())
    assert names(read_hypnogram(table, HypnogramOptions("1=N3,2=N2,3=W,7=?")).stages) == "N3 N3 W ? N2"


def test_visbrains_description_gives_the_codes_and_the_step(tmp_path):
    (tmp_path / "a.txt").write_text("7\n" * 30 + "1\n" * 30)
    (tmp_path / "a_description.txt").write_text("time 1.0\nW 7\nREM 1\nArt -1\n")
    assert names(read_hypnogram(tmp_path / "a.txt").stages) == "W REM"


@pytest.mark.parametrize(
    "name",
    [
        "one a line",
        "german",
        "bids",
        "noxturnal",
        "domino",
        "json",
        "nsrr",
        "profusion",
        "luna",
        "visbrain",
        "philips",
        "wonambi",
        "scoringhero",
    ],
)
@given(data=st.data())
def test_a_damaged_hypnogram_gives_stages_or_our_error(read, name, data):
    with suppress(InputError):
        hypnogram = read(data.draw(damaged((TABLES | OTHERS)[name].encode())))
        assert len(hypnogram.stages) <= 14 * 2880
        assert len(lined_up(hypnogram, recording(7))[0]) == 7


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "counts", "unscored"),
    [
        ("noxturnal-1.csv", [213, 66, 466, 364, 249], 139),
        ("noxturnal-3.csv", [310, 31, 446, 246, 195], 0),
        ("isruc-1_1.xlsx", [264, 73, 194, 231, 118], 0),
        ("dreem.json", [112, 525, 438, 98, 19], 0),
    ],
)
def test_real_exports_give_their_counts(name, counts, unscored):
    stages = read_hypnogram(REAL_DATA / "hypnograms" / name).stages
    assert (count_stages(stages).tolist(), np.sum(stages < 0)) == (counts, unscored)


@pytest.mark.realdata
def test_sleep_edf_hypnograms_agree_with_their_bids_tables():
    paths = sorted((REAL_DATA / "sleep-edf" / "hypnograms").iterdir())
    assert len(paths) == 69
    for path in paths:
        study = "cassette" if path.name.startswith("SC") else "telemetry"
        table = (
            path.parents[1] / "events" / f"sub-{study}{path.name[3:5]}_ses-night{path.name[5]}_task-sleep_events.tsv"
        )
        assert names(read_hypnogram(path).stages) == names(read_hypnogram(table).stages), path.name
