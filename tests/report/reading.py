"""A report's tables and words, as a reader gets them."""

import base64
import html
import re

import pandas as pd


def words(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup)).split())


def texts(markup):
    """Each run of text that is shown or read aloud, but for commands."""
    markup = re.sub(r"<(style|script|code|metadata)\b.*?</\1>", "<>", markup, flags=re.S)
    labels = re.findall(r'(?:alt|aria-label|placeholder)="([^"]*)"', markup)
    return list(filter(None, map(words, [*re.split(r"<[^>]*>", markup), *labels])))


def figures(page):
    """The SVG of each, by its description."""
    found = re.findall(r'<img src="data:image/svg\+xml;base64,([^"]*)" alt="([^"]*)"', page)
    return {html.unescape(about): base64.b64decode(svg).decode() for svg, about in found}


def section(page, name):
    return words(re.search(rf'<section id="{name}".*?</section>', page, re.S)[0])


def tables(page):
    """By id, with each cell as text."""
    found = {}
    for name, table in re.findall(r'<table id="([\w-]+)">(.*?)</table>', page, re.S):
        head, *rows = (
            [words(cell) for cell in re.findall(r"<t[dh]\b[^>]*>(.*?)</t[dh]>", row, re.S)]
            for row in table.split("<tr>")[1:]
        )
        found[name] = pd.DataFrame(rows, columns=head)
    return found


def values(column):
    """The first number of each cell."""
    return column.str.replace(",", "").str.extract(r"(-?[\d.]+)")[0].astype(float)
