"""How near does each estimator come to the truth, and do the intervals cover it?

python -m experiments.scoreboard --data data --jobs 2
"""

from experiments.scoreboard.command import main

main()
