"""The public names of tables and plots."""

from fixest_pl.report.plots.binscatter import binscatter
from fixest_pl.report.plots.coefficients import coefplot, iplot
from fixest_pl.report.plots.effects import fixefplot
from fixest_pl.report.tables.etable import etable
from fixest_pl.report.tables.statistics import extralines_register
from fixest_pl.report.tables.style import TableStyle, table_style
from fixest_pl.report.tables.table import Table
from fixest_pl.report.text import Markup, markup

__all__ = [
    "Markup",
    "Table",
    "TableStyle",
    "binscatter",
    "coefplot",
    "etable",
    "extralines_register",
    "fixefplot",
    "iplot",
    "markup",
    "table_style",
]
