"""Learns a policy from closed rounds. Start at `learner.py`, or at `fitting.py` to see how a policy is fitted.

| Module           | Job                                                                      |
|------------------|--------------------------------------------------------------------------|
| `learner`        | Takes in closed rounds, says when a solve is due, and runs it            |
| `fitting`        | One solve: the models first, then the solver that the campaign names     |
| `schedule`       | How long an epoch lasts                                                  |
| `dataset`        | The training set as arrays, with each round encoded once                 |
| `volume`         | How many rounds a budget period is expected to bring                     |
| `state`          | What the learner keeps between solves                                    |
| `learned_policy` | What a solve produces and a shard serves                                 |
| `monitoring/`    | Change detection and regret bounds                                       |
| `policies/`      | The solvers, which turn estimates into a rule that keeps to the budgets  |
| `models/`        | Forecasts of each action's reward, costs and values                      |
| `features/`      | JSON features as scaled columns of numbers                               |
| `training/`      | The bounded set of closed rounds to learn from                           |
| `policy`         | The protocol through which the core uses a policy                        |
| `problem/`       | The campaign as arrays                                                   |

`arrays` and `numerics` are helpers for NumPy. A module imports only those below it in the table.
"""
