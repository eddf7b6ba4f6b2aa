"""The one primal-dual step, its schedules (PDQP, Halpern, learned), and the two back ends that take it."""
