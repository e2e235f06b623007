"""A document as HTML. All text passes through `escape`."""

from collections.abc import Iterable, Iterator, Sequence

from anylag.runs.summary.document import Cell, Document, Facts, Figure, Recipe, Table
from anylag.runs.summary.drawings import escape
from anylag.runs.summary.rounding import with_minus

_PRINTED_WIDTH = 112  # in characters, of a table across a sheet of paper
_SCREEN_WIDTH = 88  # of one that fits the page in the full size of type
_STYLE = """
.anylag table { border-collapse: collapse; font-variant-numeric: tabular-nums; min-width: 24em }
.anylag caption { caption-side: top; color: inherit; font-weight: 600; text-align: left;
  padding: 0 0 .4em }
.anylag th, .anylag td { padding: .18em .6em; text-align: right; white-space: nowrap }
.anylag th { vertical-align: bottom; font-weight: 600 }
.anylag td { vertical-align: top }
.anylag th:not(.group)::first-letter, .anylag dt::first-letter { text-transform: uppercase }
.anylag th.group { white-space: normal; overflow-wrap: anywhere; max-width: 12em }
.anylag th small { display: block; font: inherit; font-weight: 400; white-space: nowrap }
.anylag .pair, .anylag .group { text-align: center }
.anylag .pair span { display: inline-block; text-align: right }
.anylag .pair span + span { text-align: left }
.anylag tr > :first-child { text-align: left; padding-left: 0; white-space: normal;
  overflow-wrap: break-word; max-width: 22em }
.anylag tr > .indented { padding-left: 1.2em }
.anylag tr > :last-child { padding-right: 0 }
.anylag thead th { border-top: 2px solid; border-bottom: 1px solid }
.anylag tbody { border-bottom: 2px solid }
.anylag .wide { overflow-x: auto; margin: 1.8em 0 .5em }
.anylag .dense table { font-size: .86em }
.anylag figure { margin: 1.8em 0 }
.anylag .footnote, .anylag figcaption { font-size: .87em; margin: .2em 0 }
.anylag p, .anylag figcaption { overflow-wrap: anywhere }
.anylag dl { display: grid; grid-template-columns: max-content 1fr; gap: .15em 1.2em }
.anylag dt { font-weight: 600; float: none; width: auto }
.anylag dd { margin: 0; float: none; width: auto; overflow-wrap: anywhere }
.anylag pre { background: #8882; padding: .8em; white-space: pre-wrap; overflow-wrap: anywhere }
"""
_PAGE_STYLE = """
body { font: 15px/1.45 "Helvetica Neue", Arial, sans-serif; max-width: 54em; margin: 2em auto;
  padding: 0 1em }
h1 { font-size: 1.6em } h2 { font-size: 1.15em; margin-top: 2em }
@page { margin: 18mm }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0 }
  body .anylag .wide { overflow: visible }
  tr, svg, figure, pre, dl, .short { break-inside: avoid }
  h2, caption, .spanning { break-after: avoid }
  .footnote { break-before: avoid }
}
"""


def as_fragment(document: Document) -> str:
    return _section([f"<h4>{escape(document.title)}</h4>", *_body(document)])


def as_page(document: Document) -> str:
    title = escape(document.title)
    recipe = _recipe(document.recipe) if document.recipe else ()
    body = _section([f"<h1>{title}</h1>", *_body(document), *recipe])
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
        f"<title>{title}</title>\n<style>{_PAGE_STYLE}</style>\n{body}\n</html>\n"
    )


def _section(parts: Iterable[str]) -> str:
    # The other two classes tell a notebook's MathJax to leave the text alone.
    opening = f'<div class="anylag tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style>'
    return "\n".join([opening, *parts, "</div>"])


def _body(document: Document) -> Iterator[str]:
    yield _facts(document.facts)
    # A note may be a warning about the main table, so it must not lie below the figures.
    yield from map(_block, document.results[:1])
    yield from (f"<p><b>Note.</b> {escape(note)}</p>" for note in document.notes)
    yield from map(_block, [*document.results[1:], *document.sources])


def _recipe(recipe: Recipe) -> Iterator[str]:
    yield f'<div class="short"><h2>{escape(recipe.title)}</h2>'
    yield _facts(recipe.facts)
    yield f"<p>{escape(recipe.lead)}</p>"
    if recipe.lines:
        indent = "" if recipe.lines[0].startswith("-") else "    "  # under a command
        yield "<pre>" + f" \\\n{indent}".join(map(escape, recipe.lines)) + "</pre>"
    if recipe.closing:
        yield f"<p>{escape(recipe.closing)}</p>"
    yield "</div>"


def _facts(facts: Facts) -> str:
    items = (f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in facts)
    return f"<dl>{''.join(items)}</dl>"


def _block(block: Table | Figure) -> str:
    if isinstance(block, Figure):
        return f"<figure>{block.svg}<figcaption>{escape(block.caption)}</figcaption></figure>"
    parts = [
        _table(panel, f"{block.caption}, continued" if at else block.caption)
        for at, panel in enumerate(block.panels(_PRINTED_WIDTH))
    ]
    parts += (f'<p class="footnote">{escape(note)}</p>' for note in block.footnotes)
    return "\n".join(parts)


def _table(table: Table, caption: str) -> str:
    columns = table.columns()
    heading = "".join(map(_heading, table.heading, [[], *columns]))
    lines = []
    for row, *cells in zip(table.rows, *map(_cells, columns), strict=True):
        label = escape(row.label)
        if row.cells:
            indent = ' class="indented"' if row.is_indented else ""
            lines.append(f"<tr><td{indent}>{label}</td>{''.join(cells)}</tr>")
        else:
            lines.append(f'<tr class="spanning"><td colspan="{len(cells) + 1}">{label}</td></tr>')
    body = "\n".join(lines)
    kind = "wide short" if len(lines) < 25 else "wide"
    kind += " dense" if table.is_wider_than(_SCREEN_WIDTH) else ""
    return (
        f'<div class="{kind}"><table><caption>{escape(caption)}</caption>'
        f"<thead><tr>{heading}</tr></thead>\n<tbody>{body}</tbody></table></div>"
    )


def _heading(cell: Cell, column: Sequence[Cell]) -> str:
    if isinstance(cell, tuple):
        name, below = map(escape, cell)
        return f'<th scope="col" class="group">{name} <small>{below}</small></th>'
    kind = ' class="pair"' if any(isinstance(below, tuple) for below in column) else ""
    return f'<th scope="col"{kind}>{escape(cell)}</th>'


def _cells(column: Sequence[Cell]) -> Iterator[str]:
    pairs = [cell for cell in column if isinstance(cell, tuple)]
    widths = [max(map(_digit_widths, parts)) for parts in zip(*pairs, strict=True)]
    for cell in column:
        if isinstance(cell, str):
            kind = ' class="pair"' if pairs else ""
            yield f"<td{kind}>{escape(with_minus(cell))}</td>"
        else:
            spans = (
                f'<span style="min-width:{width:g}ch">{escape(with_minus(part))}</span>'
                for part, width in zip(cell, widths, strict=True)
            )
            yield f'<td class="pair">{" ".join(spans)}</td>'


def _digit_widths(text: str) -> float:
    """A little more than the text's width in any usual font."""
    return sum(0.65 if letter in " .,()[]t" else 1.35 if letter in "-≈" else 1 for letter in text)
