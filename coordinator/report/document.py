"""A page as one HTML file that needs nothing else."""

import base64
import hashlib
import html
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from coordinator.report.page import Page

_ASSETS = Path(__file__).with_name("assets")
_TEMPLATE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<noscript><p>{summary}</p><p>The charts need JavaScript.</p></noscript>
<header>
<h1></h1><p id="subtitle"></p><p id="link" role="status"></p><p id="faults"></p>
</header>
<section id="verdict"></section>
<section id="tiles"></section>
<main></main>
<script type="application/json" id="start">{start}</script>
{scripts}
</body>
</html>
"""


def report_html(page: Page) -> str:
    verdict = page.verdict
    summary = f"{page.title}: {verdict.headline}. {verdict.message}"
    return _html(f"{page.title} · varmesh", summary, f'{{"page":{page.to_json()}}}', "'none'")


def live_html(viewer: int, update_json: str) -> str:
    """A page that shows this update, and asks for later ones as `viewer`."""
    start_json = f'{{"viewer":{viewer},"update":{update_json}}}'
    return _html("varmesh", "This is the live page of a run.", start_json, "'self'")


def _html(title: str, summary: str, start_json: str, may_connect_to: str) -> str:
    scripts, hashes = _scripts()
    # Plotly styles its elements inline, and saves pictures by way of data and blob URLs.
    policy = (
        f"default-src 'none'; script-src {hashes}; style-src 'unsafe-inline'; img-src data: blob:; "
        f"connect-src {may_connect_to}; base-uri 'none'; form-action 'none'"
    )
    return _TEMPLATE.format(
        policy=policy,
        title=html.escape(title),
        style=(_ASSETS / "page.css").read_text("utf-8"),
        summary=html.escape(summary),
        start=start_json,
        scripts=scripts,
    )


@cache
def _scripts() -> tuple[str, str]:
    """The script elements, and the hashes by which the policy lets only them run."""
    sources = [
        path.read_text("utf-8").replace("</script", r"<\/script")
        for path in (_plotly_script(), _ASSETS / "page.js")
    ]
    digests = (base64.b64encode(hashlib.sha256(text.encode()).digest()) for text in sources)
    return (
        "\n".join(f"<script>{text}</script>" for text in sources),
        " ".join(f"'sha256-{digest.decode()}'" for digest in digests),
    )


def _plotly_script() -> Path:
    # Importing plotly would take longer than writing the whole report.
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("pages need the package plotly", name="plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
