"""One self-contained HTML page about a store or a model. Start at `page`."""

from streamcore.errors import optional


def require_report_extra() -> None:
    """Refuse to go on without the packages that a report needs."""
    for package in ("jinja2", "matplotlib"):
        optional(package, "A report", "jinja2 matplotlib", "report")
