import random
import re

from feedergym.experiments.benchmark.privilege import Privilege
from feedergym.experiments.benchmark.table import Cell, Row, Table, latex, markdown

TRAINED = Privilege("†", "Trained with privileged information", "the truth")


def table_of(name):
    row = Row(name, [Cell("-1.5", "[-2, -1]", "worse")], TRAINED)
    return Table(name, ["Controller", "Curtailed (%)"], [row], "Means.")


def test_latex_shows_a_name_as_it_is():
    text = latex([table_of("[a]_b & 5% $x^2$ #1 ~{\\input} <|> --")])
    escaped = (
        r"[a]\_b \& 5\% \$x\textasciicircum{}2\$ \#1 \textasciitilde{}\{\textbackslash{}input\} "
        r"\textless{}\textbar{}\textgreater{} -{}-"
    )
    assert f"\n{{{escaped} \\dag{{}}}} & " in text
    assert (
        rf"\caption{{{escaped}. Means. \dag{{}} Trained with privileged information ({escaped}): the truth.}}"
        in text
    )
    assert r"$\times$ $-$1.5" in text and r"(\%)" in text


def test_no_name_changes_the_structure_of_a_table():
    def structure(name):
        plain = re.sub(r"\\text[a-z]+\{(\\char34)?\}|\\[#$%&_{}]|\{\}", "", latex([table_of(name)]))
        return re.findall(r"[\\#$%&_{}^~\n]", plain), re.findall(r"[|<\n*`]", markdown([table_of(name)]))

    draw = random.Random(0)
    for _ in range(100):
        name = "x" + "".join(draw.choices('\\#$%&_{}^~\n\r\t\0[]*<>|"`- a', k=8))
        assert structure(name) == structure("plain"), name
