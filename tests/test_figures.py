"""`make figures`: its sections, and their places in the docs."""

import pytest

from benchmarks import figures, sections


def test_each_section_has_its_markers_once_and_each_marker_a_section():
    text = "\n".join(path.read_text("utf-8") for path in figures.pages())
    found = [match[2] for match in figures.MARKED.finditer(text)]
    assert sorted(found) == sorted(m for each in sections.load().values() for m in each.markers)
    assert text.count("<!-- figures") == text.count("<!-- end") == len(found)


@pytest.fixture
def page(tmp_path, monkeypatch):
    """A page and a section of its own, whose table shows a size and its data's folder."""
    path = tmp_path / "page.md"
    marked = "<!-- figures: {} -->old<!-- end -->".format
    path.write_text(f"{marked('toy')}\n| {marked('toy-headline')} |\n{marked('other')}\n")

    def toy(folder):
        return sections.table(["a", "b"], [[sections.size(1234.5, 1), folder.name]]), r"\1 short"

    monkeypatch.setattr(figures, "pages", lambda: [path])
    monkeypatch.setattr(sections, "load", lambda: {"toy": sections.Section(toy, True, "TOY")})
    monkeypatch.setattr(sections, "smoke", False)
    monkeypatch.setenv("TOY", str(tmp_path))
    return path


def test_a_section_rewrites_only_its_own_places(page):
    for _ in range(2):
        figures.main(["toy"])
        assert page.read_text() == (
            "<!-- figures: toy -->\n\n"
            f"| a | b |\n| --- | --- |\n| 1,234 | {page.parent.name} |\n\n<!-- end -->\n"
            "| <!-- figures: toy-headline -->\\1 short<!-- end --> |\n"
            "<!-- figures: other -->old<!-- end -->\n"
        )


def test_a_smoke_run_missing_data_and_a_wrong_name_write_nothing(page, monkeypatch, capsys):
    before = page.read_text()
    figures.main(["--smoke"])
    assert f"| 1 | {page.parent.name} |" in capsys.readouterr().out
    monkeypatch.delenv("TOY")
    figures.main([])
    assert "Skipped: set TOY" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        figures.main(["toy", "tyo"])
    assert "found tyo" in capsys.readouterr().err and page.read_text() == before
