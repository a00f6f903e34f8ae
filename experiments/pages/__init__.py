"""Self-contained HTML pages. A template extends ``page.html``, and every value in it is escaped."""

from typing import Any

import jinja2


def render(package: str, template: str, **values: Any) -> str:
    """Fill a template that lies in this package's folder, or below it."""
    pages = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name, ".") for name in (package, __name__)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return pages.get_template(template).render(values)
