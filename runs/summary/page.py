"""A summary as HTML. All text passes through `escape`."""

from collections.abc import Iterable, Iterator

from anylag.runs.summary.cells import site_rows, term_rows
from anylag.runs.summary.contents import Contents
from anylag.runs.summary.drawings import escape, forest_plot, validation_curve
from anylag.runs.summary.options import repeating_options

_STYLE = """
.anylag table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1em 0 }
.anylag th, .anylag td { padding: .2em .7em; text-align: right; white-space: nowrap }
.anylag tr > :first-child { text-align: left; padding-left: 0; white-space: normal }
.anylag thead th { border-top: 2px solid; border-bottom: 1px solid }
.anylag tbody { border-bottom: 2px solid }
.anylag .wide { overflow-x: auto }
.anylag dl { display: grid; grid-template-columns: max-content 1fr; gap: .15em 1.2em }
.anylag dt { font-weight: 600; float: none; width: auto }
.anylag dd { margin: 0; float: none; width: auto; overflow-wrap: anywhere }
.anylag pre { background: #8882; padding: .8em; overflow-x: auto }
"""
_PAGE_STYLE = "body { font: 15px/1.45 system-ui, sans-serif; max-width: 50em; margin: 2em auto; "
_PAGE_STYLE += "padding: 0 1em }"


def as_fragment(contents: Contents) -> str:
    return _section([f"<h4>{escape(contents.title)}</h4>", *_findings(contents)])


def as_page(contents: Contents) -> str:
    title = escape(contents.title)
    body = _section([f"<h1>{title}</h1>", *_findings(contents), *_to_repeat(contents)])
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
    return "\n".join([opening, *filter(None, parts), "</div>"])


def _findings(contents: Contents) -> Iterator[str]:
    yield _facts(contents.facts)
    yield _table(term_rows(contents))
    yield from (f"<p><b>Note.</b> {escape(remark)}</p>" for remark in contents.remarks)
    yield forest_plot(contents)
    if curve := contents.report.cross_validation:
        yield validation_curve(curve)
    yield _table(site_rows(contents))


def _to_repeat(contents: Contents) -> Iterator[str]:
    report = contents.report
    yield "<h2>To repeat the fit</h2>"
    facts = [("anylag", report.version or "not recorded"), ("method", report.method)]
    facts += [("rounds", f"{report.rounds:,}")] if report.rounds else []
    if report.settings is None:
        yield _facts(facts)
        yield "<p>This is one site's copy. The coordinator's folder has the options.</p>"
        return
    facts.append(("sites", ", ".join(agent.name for agent in report.agents)))
    facts += [("as arrays", ", ".join(report.row_arrays))] if report.row_arrays else []
    yield _facts(facts)
    yield "<p>The options for <code>anylag run</code> or the coordinator:</p>"
    lines = " \\\n".join(map(escape, repeating_options(report.settings)))
    yield f"<pre>{lines}</pre>"


def _facts(facts: Iterable[tuple[str, str]]) -> str:
    items = (f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in facts)
    return f"<dl>{''.join(items)}</dl>"


def _table(rows: list[list[str]]) -> str:
    if not rows:
        return ""
    heading = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in rows[0])
    body = "\n".join(
        f"<tr>{''.join(f'<td>{escape(c)}</td>' for c in row)}</tr>" for row in rows[1:]
    )
    table = f"<table><thead><tr>{heading}</tr></thead>\n<tbody>{body}</tbody></table>"
    return f'<div class="wide">{table}</div>'
