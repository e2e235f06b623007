"""Reads a summary's HTML and its terminal text."""

import html
import re
from html.parser import HTMLParser

HOSTILE = [
    "</td><script>alert(1)</script>",
    "=cmd|' /C calc'!A0",
    "\x1b[31mred",
    "$x^2$",
    '"><img>',
]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], {}
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        if text.strip():
            self.texts.setdefault(self.tags[-1][0], []).append(text)

    def all(self, wanted):
        return [attributes for tag, attributes in self.tags if tag == wanted]


def html_rows(text):
    """The cells of each row of each table."""
    return [
        [
            html.unescape(re.sub("<.*?>", "", c)).strip()
            for c in re.findall("<t[dh].*?</t[dh]>", row)
        ]
        for row in re.findall("<tr.*?</tr>", text)
    ]


def text_rows(summary):
    """Each line, with single spaces."""
    return [" ".join(line.split()) for line in str(summary).splitlines()]
