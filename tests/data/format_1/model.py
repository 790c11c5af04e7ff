import tipcal


def step(x, p):
    return (x[0] + p.rate * (1 - x[0]),)


model = tipcal.Model(step, dt=1, state={"x": 1.0}, parameters={"rate": 0.2}, noise=1e-4)
