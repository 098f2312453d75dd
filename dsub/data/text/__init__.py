"""Files whose cells are text: CSV, JSON Lines, and Excel's worksheets."""
