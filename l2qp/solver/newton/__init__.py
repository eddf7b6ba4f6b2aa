"""The finish: active-set and interior-point steps, and the policy that says when each runs."""
