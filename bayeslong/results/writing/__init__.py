"""Tables as text, HTML, Markdown and LaTeX."""
