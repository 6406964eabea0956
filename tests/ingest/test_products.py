import pytest

from markuplake.jobs.ingest import check_sources, source_fingerprints
from markuplake.jobs.ingest.products import read_classes
from markuplake.schemas.source import Source

from .helpers import HEADER, rows, run, source, steps, write


@pytest.fixture
def sources(tmp_path):
    def file(name, *lines):
        return str(write(tmp_path / f"{name}.csv", *lines))

    trade = [
        ("80620", 2006),
        ("080621", 2007),
        ("080622", 2007),
        ("080620", 2012),
        ("85044090", 2006),
    ]
    return {
        "customs": source(file("customs", HEADER, *(f"1,{p},DE,{y},1,1" for p, y in trade))),
        "concordance": source(
            file("revisions", "old_product,new_product,year", "0806.20,0806.21,2007",
                 "0806.20,0806.22,2007", "0901.11,0806.20,2012"),
        ),
        "products": source(
            file("products", "product,industry", "080621,grapes", "080622,raisins"),
            rauch=file("rauch", "sitc4,con,lib", "0575,r,w", "7710,n,n"),
            hs_to_sitc=file("sitc", "HS to SITC", ",HS 2012,SITC2", ",080621,05752",
                            ",080622,05751", ",850440,77121"),
            hs_to_bec=file("bec", "HS2007,BEC", "0806.21,112", "0806.22,121", "8504.40,41"),
        ),
        "b2b": source(file("b2b", "seller_id,buyer_id,year", "1,2,2005")),
    }  # fmt: skip


def test_codes_become_families_that_carry_their_classes(context, sources):
    del sources["b2b"]
    result = run(context, **sources)
    assert rows(result.tables["customs"], "original_product", "year", "product") == [
        ("080620", 2006, "080621"),
        ("080620", 2012, "080620"),
        ("080621", 2007, "080621"),
        ("080622", 2007, "080621"),
        ("85044090", 2006, "85044090"),
    ]
    assert rows(result.tables["products"], "product", "industry", "rauch", "bec") == [
        ("080620", None, None, None),
        ("080621", "grapes", "reference_priced", None),
        ("85044090", None, "differentiated", "capital"),
    ]
    assert steps(result, "products")["join product codes into families"] == 1


def test_the_published_classifications(reference_data):
    folder = reference_data / "classifications"
    files = Source(
        rauch="rauch_classification_rev2.xlsx",
        hs_to_sitc="HS 2012 to SITC2 Correlation and conversion tables.xls",
        hs_to_bec="HS2007 to BEC Conversion and Correlation Tables.csv",
    ).relative_to(folder)
    classes = read_classes(files, None)
    wheat, horses, cars, phones = "100119", "010121", "870323", "851712"
    assert [classes["rauch"][hs] for hs in (wheat, horses, cars)] == [
        "exchange",
        *["differentiated"] * 2,
    ]
    assert [classes["bec"][hs] for hs in ("010190", phones, cars)] == [
        "intermediate",
        "capital",
        "other",
    ]
    assert (len(classes["rauch"]), len(classes["bec"])) == (5204, 5050)


def test_a_table_for_another_revision_is_refused(sources, tmp_path):
    write(tmp_path / "sitc.csv", "HS 2012,SITC4", "080621,05752")
    (only,) = check_sources(sources)
    assert "inputs.products.hs_to_sitc" in only
    assert "no column for SITC Rev. 2" in only


def test_a_fingerprint_changes_with_whatever_its_table_draws_on(sources, tmp_path):
    def changed_by(change):
        before = source_fingerprints(sources, None)
        change()
        after = source_fingerprints(sources, None)
        return {name for name in sources if before[name] != after[name]}

    def adding(name, line):
        path = tmp_path / f"{name}.csv"
        return lambda: path.write_text(path.read_text() + line)

    assert changed_by(adding("customs", "")) == set()
    assert changed_by(adding("b2b", "2,3,2005\n")) == {"b2b"}
    assert changed_by(adding("bec", "0101.10,41\n")) == {"products"}
    assert changed_by(adding("customs", "2,850440,DE,2005,1,1\n")) == {"customs", "products"}
    assert changed_by(adding("revisions", "850440,850441,2012\n")) == set(sources) - {"b2b"}
    assert changed_by(lambda: sources.update(b2b=source(tmp_path / "b2b.csv", decimal=","))) == {
        "b2b"
    }
    assert "customs" in changed_by(adding("b2b", "BE0123456749,3,2005\n"))
    (tmp_path / "b2b.csv").unlink()
    assert source_fingerprints(sources, None)["b2b"] is None
