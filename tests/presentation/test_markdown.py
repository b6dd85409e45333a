"""Reports as Markdown, read back by a CommonMark parser, and as text on a narrow console."""

import io
from contextlib import redirect_stdout
from html.parser import HTMLParser

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from lpsfrailty import datasets, hazard_ratio_table, lpsfrail

PLAIN_TAGS = {"p", "strong", "ul", "li", "table", "thead", "tbody", "tr", "th", "td"}
MARKUP = [*"\\`*_[]()<>|~&#$!:;+-=.1a ", "&amp;", "<b>", "~~", "**", "http://", "1. ", "\n"]


def rendered(markdown):
    """Return the tags and the pieces of text of the HTML that the Markdown stands for."""
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), texts.append
    parser.feed(MarkdownIt().enable(["table", "strikethrough"]).render(markdown))
    return tags, [text.strip() for text in texts if text.strip()]


@pytest.fixture(scope="module")
def plain_fit():
    return lpsfrail("Surv(time, status) ~ treat * sex", datasets.load_cgd())


def test_a_summary_keeps_its_names_and_numbers(cgd_fit):
    tags, texts = rendered(cgd_fit.summary().as_markdown())
    assert tags.count("table") == 2 and set(tags) <= PLAIN_TAGS
    assert cgd_fit.model.formula in texts
    for name, value in cgd_fit.params.items():
        assert texts[texts.index(name) + 1] == f"{value:.3f}"


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(MARKUP), min_size=1, max_size=6).map(lambda parts: "".join(parts)))
def test_any_label_stays_text(cgd_fit, plain_fit, label):
    label += "z"
    table = hazard_ratio_table(
        cgd_fit, plain_fit, labels={"treat": label}, model_names=[label, "Other"]
    )
    tags, texts = rendered(table.as_markdown())
    shown = label.replace("\n", " ").strip()
    assert set(tags) <= PLAIN_TAGS - {"ul", "li"} and tags.count("tr") == len(table.table) + 1
    assert shown in texts and f"{shown}: HR (95% CI)" in texts
    assert any(text.startswith(f"{shown}: Shared gamma") for text in texts)


@pytest.mark.parametrize(("encoding", "sign"), [("ascii", "x"), ("utf-8", "\u00d7")])
def test_an_interaction_prints_on_any_console(plain_fit, encoding, sign):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with redirect_stdout(console):
        print(hazard_ratio_table(plain_fit))
    assert f"treat {sign} sex" in console.buffer.getvalue().decode(encoding)
