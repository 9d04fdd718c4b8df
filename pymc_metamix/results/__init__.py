"""What a fit returns: its tables, its ArviZ form and its plots."""
