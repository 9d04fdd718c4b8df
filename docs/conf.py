"""Sphinx's settings for the manual."""

from pymc_metamix import __version__

project, release = "pymc-metamix", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme, html_title, html_show_copyright = "furo", project, False

# Links and formulas are written as GitHub reads them.
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]

default_role = "literal"
add_module_names = toc_object_entries = False
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_param, napoleon_use_ivar = False, True
# The groups into which a long list of arguments is divided.
napoleon_custom_sections = [
    (group, "params_style")
    for group in (
        "The simulator",
        "The data",
        "The model",
        "The emulator and its runs",
        "Where runs execute",
        "The estimation",
        "Kriging options",
    )
]
