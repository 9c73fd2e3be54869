import pytest

from patchops.io.text_kernel import read_table


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,1\n2,-0.25",
        "0.5, 1,\r\n\r\n2, -0.25,\r\n,,\r\n",
        "sep=;\n0,5;1\n2;-0,25\n",
        "0,5\t1\n2\t-2,5E-01\n",
        "# größe\n 0.5  1 \n 2 -0.25",
        "0,5 1\n2 -0,25",
        "[0.5 1; 2 -0.25]",
        "[[0.5, 1], [2, -0.25]]",
        '"0,5","1"\r"2","-0,25"',
        "[[0.5, 1],\n [2, -0.25]]",
        "PSF 2 x 2, größe 0.1 µm\n\nc1,c2\n0.5,1\n2,-0.25",
        "a;b\n0,5;1\n2;-0,25",
        "0,1\n0.5,1\n2,-0.25",
        ",0,1\n0,0.5,1\n1,2,-0.25",
    ],
)
def test_every_spelling_gives_the_same_numbers(tmp_path, text, encoding):
    (tmp_path / "k").write_bytes(text.encode(encoding))
    assert read_table(tmp_path / "k").tolist() == [[0.5, 1], [2, -0.25]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3", "line 2: 1 numbers"),
        ("1,2\na,b", "line 2: 'a'"),
        ("O.5,1\n1,2", "line 1: 'O.5'"),
        ("about 0.5,1\n1,2", "line 1: 'about'"),
        ("0,5;1\n1.250,5;2", "line 2: '1.250.5'"),
        ("nan,1\n1,2", "line 1: 'nan'"),
        ("1,,2", "Fill every"),
        ("#DIV/0!,1\n1,2", "line 1"),
        ("\n", "no numbers"),
        ("0,25\n0,75", "use points"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, message):
    (tmp_path / "k").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "k")
