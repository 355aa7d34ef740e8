"""What a page is made of, and its HTML, Markdown and CSV forms."""
