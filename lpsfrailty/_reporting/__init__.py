"""Format finished numbers as text, HTML, LaTeX, CSV and figures. Nothing here sees a fit."""
