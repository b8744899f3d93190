"""What the verbs return, and its labelled forms."""
