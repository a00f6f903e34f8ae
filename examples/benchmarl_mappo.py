"""BenchMARL's MAPPO, with agents that write messages: python examples/benchmarl_mappo.py [FRAMES]"""

import sys

from feedergym.baselines.benchmarl_policy import policy_of
from feedergym.baselines.benchmarl_task import FeederTask, make_experiment

frames = int(sys.argv[1]) if len(sys.argv) > 1 else 102_400
task = FeederTask("suburb+messages", steps=32)
experiment = make_experiment(task, "mappo", frames, seed=0, out="runs/talk", settings={"entropy_coef": 0.001})
experiment.run()
for scores in experiment.callbacks[0].history:
    print(f"after {scores['frames']:,} frames: validation return {scores['team_return']:.1f}")
policy_of(experiment).save("runs/talk/policy.npz")
print("Run it with: feedergym run suburb+messages --controller runs/talk")
