"""The studies' result tables resume, and never keep a row made with other settings."""

import pytest
from _tables import PROVENANCE, Table, Unavailable, main, read


class Measure:
    def __init__(self, fail_at=None):
        self.seeds, self.fail_at = [], fail_at

    def __call__(self, seed, scale):
        if seed == self.fail_at:
            raise KeyboardInterrupt
        self.seeds.append(seed)
        return [{"half": half, "value": seed * scale + half} for half in (0, 1)]

    def part(self, table, scale=0.5):
        for seed in (1, 2, 3):
            table.fill(self, {"seed": seed}, scale=scale)


def test_an_interrupted_table_resumes_to_the_same_file(tmp_path):
    whole, resumed = Table("whole", tmp_path), Table("resumed", tmp_path)
    Measure().part(whole)
    with pytest.raises(KeyboardInterrupt):
        Measure(fail_at=3).part(resumed)
    rest = Measure()
    rest.part(resumed)
    assert rest.seeds == [3]
    assert resumed.path.read_bytes() == whole.path.read_bytes()
    assert list(read("whole", tmp_path)) == ["seed", "half", "value", *PROVENANCE]


def test_rows_with_other_settings_are_replaced(tmp_path):
    Measure().part(Table("t", tmp_path))
    Measure().part(Table("t", tmp_path), scale=10)
    assert read("t", tmp_path).value.tolist() == [10, 11, 20, 21, 30, 31]


def test_command_line_redoes_a_part_and_skips_one_it_cannot_run(tmp_path, capsys):
    def absent(table):
        raise Unavailable("no such program")

    measure = Measure()
    parts = {"absent": absent, "t": measure.part}
    for extra in ([], [], ["t", "--fresh"]):
        main(parts, None, ["--out", str(tmp_path), *extra])
    assert measure.seeds == [1, 2, 3] * 2
    assert "absent: skipped: no such program" in capsys.readouterr().out


@pytest.mark.parametrize("measured_first", [False, True])
def test_fresh_keeps_a_table_that_cannot_be_rebuilt(tmp_path, capsys, measured_first):
    def absent(table):
        if measured_first:
            table.fill(Measure(), {"seed": 1}, scale=10)
        raise Unavailable("no such data")

    table = Table("t", tmp_path)
    Measure().part(table)
    before = table.path.read_bytes()
    for extra in (["--fresh"], []):
        main({"t": absent}, None, ["--out", str(tmp_path), *extra])
        assert table.path.read_bytes() == before
    assert "the stored table is kept" in capsys.readouterr().out
    assert (tmp_path / "t.fresh").exists() == measured_first


def test_an_interrupted_fresh_run_keeps_the_tables_and_resumes_every_part(tmp_path):
    def run(first, second, *extra):
        main({"a": first.part, "b": second.part}, None, ["--out", str(tmp_path), *extra])

    run(Measure(), Measure())
    Table("a", tmp_path).fill(Measure(), {"seed": 9}, scale=1)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(KeyboardInterrupt):
        run(Measure(fail_at=3), Measure(), "--fresh")
    assert all(path.read_bytes() == text for path, text in before.items())
    run(first := Measure(), second := Measure())
    assert (first.seeds, second.seeds) == ([3], [1, 2, 3])
    assert set(tmp_path.iterdir()) == set(before) and set(read("a", tmp_path).seed) == {1, 2, 3}
