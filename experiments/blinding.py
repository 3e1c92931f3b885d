"""The deflection over the share of Byzantines and their flip probability, and a descent on it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdet as jd
from experiments.common import FLIP_PROB, script
from experiments.figures import legend, panels


def main(run):
    network = jd.paper_scenario().network
    objective = jd.Objective("deflection", sparsity=0.05)
    deflection = jax.jit(
        jax.vmap(jax.value_and_grad(lambda p: objective(network, jd.FlipAttack(*p))))
    )
    axis = np.linspace(0, 1, run.pick(41, 5))
    grid = np.stack(np.meshgrid(axis, axis), -1)
    landscape = np.array([deflection(point[None])[0][0] for point in grid.reshape(-1, 2)])

    optimizer, point, path = optax.adam(0.03, b1=0.5, b2=0.9), jnp.array([[0.1, 0.3]]), []
    state = optimizer.init(point)
    for step in range(run.pick(80, 3)):
        value, gradient = deflection(point)
        path.append([*point[0].tolist(), float(value[0])])
        updates, state = optimizer.update(gradient, state)
        point = optax.projections.projection_box(point + 0.97**step * updates, 0, 1)

    figure, ((panel,),) = panels(1, 1, width=5.5)
    heights = np.log10(np.maximum(landscape, 1e-3)).reshape(grid.shape[:2])
    image = panel.contourf(
        axis, axis, heights, np.arange(-3, 1.1, 0.25), cmap="cividis", extend="min"
    )
    figure.colorbar(image, label=r"$\log_{10}$ deflection")
    blinding = float(jd.blinding_fraction(network))
    fractions = np.linspace(blinding, 1)
    panel.plot(fractions, blinding / fractions, color="#33BBEE", label=r"blind: $\alpha P_A = 3/4$")
    panel.plot(*np.transpose(path)[:2], ".-", color="#CC3311", markersize=4, label="descent")
    panel.set(xlabel=r"Share of Byzantines, $\alpha$", ylabel=FLIP_PROB)
    parts = {"grid": np.column_stack([grid.reshape(-1, 2), landscape]).tolist(), "path": path}
    names = ("part", "fraction", "flip_prob", "deflection")
    rows = [dict(zip(names, (part, *row), strict=True)) for part in parts for row in parts[part]]
    run.save(rows, legend(figure))


if __name__ == "__main__":
    script(globals())
