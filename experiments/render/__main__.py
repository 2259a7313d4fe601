"""Rewrite every generated table in the docs."""

from experiments.render.pages import pages, rendered

for page in pages():
    page.write_text(rendered(page), encoding="utf-8")
