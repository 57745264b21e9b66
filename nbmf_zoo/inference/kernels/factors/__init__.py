"""Kernels for the Gaussian, logistic, negative binomial and collective factor models.

They follow Klami, "Pólya-Gamma augmentations for factor models", to which the numbers of sections
and equations in this folder refer. Begin with a method: `gibbs`, `vb`, `quadrature`, `ml` or
`stochastic`. Each is put together from these parts:

- `graph`: which factors meet in which matrix, their priors, and the state.
- `likelihoods`: each matrix's likelihood, and its reduction to a quadratic in the predictor.
- `conditional`: the normal conditional of the factors and biases.
- `gammas`: the Gamma conditionals of the precisions and dispersions.
- `start`: the starting values.
- `ridges`: the sampler's extra moves. `ascent`: the optimisers' momentum.
- `base`: the class that builds the graph and the likelihoods from a kernel's model and data.
"""

from nbmf_zoo.inference.kernels.factors import gibbs, ml, quadrature, stochastic, vb  # noqa: F401  (they register their kernels)
