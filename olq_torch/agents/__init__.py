"""What all learners share: the protocol, reward scaling, and the compiled simulation loop."""
