from time import perf_counter
from l2qp.solver import loop
from l2qp.solver.run import Run
from l2qp.solver.clock import Clock
from l2qp.solver.start import Start
from l2qp.solver.settings import parse_settings
from l2qp.problem.qp import *
def as_qp(p):
    from l2qp_qpsolvers.convert import to_qp
    return p if isinstance(p,QP) else to_qp(p)
def solve_since(began,qp,x0=None,y0=None,model=None,**o):
    s=parse_settings(o); run=Run(data_of(qp),qp.constant,s,Clock(s.time_limit,began))
    return run.result(loop.solve(run,lambda p:[] if x0 is None else [Start('user',*p.to_scaled(x0,y0),None,True)]))
def solve(p,**o): return solve_since(perf_counter(),as_qp(p),**o)
