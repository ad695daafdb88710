"""A report's tables and words, as a reader gets them."""

import html
import re

import pandas as pd


def words(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup)).split())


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
