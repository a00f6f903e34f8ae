from feedergym.experiments.harm.comparison import Score
from feedergym.experiments.harm.feeders import generated

SINKS = "def absorb(rows):\n    return [[-1, 0]] * len(rows)\n"
CALM = """steps = 20
feeder.design = {}
solar.penetration = 0.5
sun = { source = "constant", level = 0 }
"""


def test_harm_is_found_and_named(project, feedergym):
    (project / "sinks.py").write_text(SINKS)
    (project / "calm.toml").write_text(CALM)
    assert "Worse than no control: 0." in feedergym("harm calm.toml --seeds 2")
    feedergym("harm calm.toml --seeds 2 --controllers sinks.py:absorb --out table.md", status=1)
    marked = [line for line in (project / "table.md").read_text().splitlines() if "HARM" in line]
    assert len(marked) == 1 and "absorb" in marked[0]
    assert "nothing to check" in feedergym("harm", status=1)


def test_what_counts_as_harm():
    none = Score(90, 1, 0, 0, 0)
    assert not Score(88.5, 1, 50, 9, 0).is_worse_than(none)
    for worse in Score(87.5, 0, 0, 0, 0), Score(99, 1.01, 0, 0, 0), Score(99, 0, 0, 0, 0.25):
        assert worse.is_worse_than(none)


def test_a_seed_names_one_feeder():
    assert generated(3) == generated(3) != generated(4).updated(name="generated-3")
