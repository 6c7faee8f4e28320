"""Results as files, and as tables in a notebook."""

from .destination import check_destination, write_file
from .formats import save_parts
from .html import page_html
from .subjects import notebook_html, save

__all__ = ["check_destination", "notebook_html", "page_html", "save", "save_parts", "write_file"]
