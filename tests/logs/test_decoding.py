import subprocess
import sys

import pytest

from cpssim.errors import InputError
from cpssim.files.decoding import decode

ROWS = "\n1,2,3" * 50


@pytest.mark.parametrize(
    ("header", "codec"),
    [
        *[
            ("Temp (°C),温度,x", codec)
            for codec in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ],
        ("Temp (°C),b,c", "cp1252"),
        ("Größe,Öl,Überschreitung µg/m³", "cp1252"),
        ("durée,dépassé,à l’arrêt", "cp1252"),
        ("pressão,posição,nº", "cp1252"),
        ("时间,车速(km/h),是否超标", "gbk"),
        ("a,b,超标", "gbk"),
        ("T(℃),b,c", "gbk"),
        ("NOx浓度,扭矩,尿素液位", "gbk"),
        ("车辆,状态,是", "gbk"),
        ("Время,Скорость,Флаг", "cp1251"),
        ("prędkość,ciśnienie,błąd", "cp1250"),
        ("時刻,エンジン回転数,温度", "cp932"),
        ("時間,車速,是否超標", "cp950"),
        ("시간,엔진회전수,온도초과", "cp949"),
    ],
)
def test_the_encoding_is_found_from_a_few_words(header, codec):
    text, notes = decode((header + ROWS).encode(codec), "log.csv")
    assert text == header + ROWS
    assert bool(notes) == (codec not in ("utf-8", "utf-8-sig", "utf-16", "utf-32"))


def test_one_legacy_letter_does_not_garble_a_utf8_file():
    text, notes = decode("Größe,温度\n".encode() + "é".encode("cp1252"), "log.csv")
    assert text == "Größe,温度\né"
    assert "cp1252" in notes[0]


def test_a_given_encoding_is_obeyed():
    assert decode("Čas".encode("cp1250"), "log.csv", "cp1250") == ("Čas", [])


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (b"a\n\xe9\n", "utf-8", "line 2 is not valid utf-8"),
        (b"a", "klingon", "not an encoding"),
        (b"a", "base64", "not an encoding"),
        (bytes(range(256)), None, "not a text file"),
    ],
)
def test_errors_name_the_file_and_the_cause(data, encoding, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        decode(data, "log.csv", encoding)


def test_decoding_needs_no_pandas():
    script = "import sys, cpssim.files.decoding; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
