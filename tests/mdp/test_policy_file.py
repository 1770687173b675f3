import numpy as np

from olq_torch.mdp import FiniteMDP
from olq_torch.mdp.policy_file import write_policy


def test_states_with_too_little_data_are_marked(tmp_path):
    R = [[0, 0], [0, 0], [-np.inf, 0], [0, 0], [0, 0]]
    mdp = FiniteMDP.from_arrays(np.full((5, 2, 5), 0.2), R, action_names=["run", "mend"])
    visits = np.array([[900, 3], [4, 3], [0, 4], [0, 500], [0, 0]])
    write_policy(tmp_path / "policy.csv", mdp, np.array([[1.0, 0]] * 5), visits)
    assert (tmp_path / "policy.csv").read_text().splitlines() == [
        "state,action,probability,visits,note",
        "0,run,1.0,903,",
        "1,run,1.0,7,too little data",
        "2,mend,1.0,4,",
        "3,run,1.0,500,too little data",
        "4,run,1.0,0,too little data: never visited",
    ]
