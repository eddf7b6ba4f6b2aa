"""The one primal-dual step, its schedules (PDQP and Halpern), and the two back ends that take it."""
