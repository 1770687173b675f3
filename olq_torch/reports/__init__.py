"""What is made of results: statistics, tables, figures and the page."""
