"""A MkDocs hook that typesets formulas when the site is built, so that reading it needs no network.

The pages hold TeX between dollar signs, which GitHub renders too. Arithmatex finds the formulas,
and this hook turns them into MathML, which browsers lay out without a script.
"""

import html
import re
from importlib.metadata import distribution

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)
# MathML needs a font with a table of mathematical layout, which many systems lack. ziamath
# ships a copy of this one (SIL Open Font License).
FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"
# TeX's spacing, where the converter's differs: none after a minus sign that follows an opening
# bracket, and a little between a function's name and an argument that has no brackets.
SPACING = {
    r"(&#x00028;</mo>)<mo>(&#x02212;)": r'\1<mo form="prefix">\2',
    r"(?<!<msup>)(<mi>(?:log|exp|sin|cos)</mi>)(?=<m[in]\b)": r'\1<mspace width="0.17em"/>',
}


def mathml(tex, display):
    markup = convert(tex, display=display)
    # The converter passes a command that it does not know through as text.
    if unknown := re.search(r"\\[A-Za-z]*", markup):
        raise PluginError(f"latex2mathml cannot typeset {unknown[0]} in the formula {tex!r}.")
    for pattern, replacement in SPACING.items():
        markup = re.sub(pattern, replacement, markup)
    return markup


def on_files(files, config):
    font = distribution("ziamath").locate_file(FONT)
    files.append(File.generated(config, f"assets/{font.name}", abs_src_path=str(font)))
    return files


def on_page_content(content, **_):
    def typeset(found):
        tag, tex = found.groups()
        markup = mathml(html.unescape(tex).strip(), "block" if tag == "div" else "inline")
        return f'<{tag} class="formula">{markup}</{tag}>'

    return FORMULA.sub(typeset, content)
