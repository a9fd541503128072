"""Pictures, summaries and the HTML report."""
