"""Models of the kinds that users write in PyMC. Each adds itself to the current model."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from scipy import sparse

_rng = np.random.default_rng(14)
X = np.linspace(-1, 1, 12)
DESIGN = _rng.normal(size=(12, 3))
Y = 0.5 + X + _rng.normal(0, 0.5, 12)
TIMES = _rng.gamma(3, 1, 12)
COUNTS = _rng.poisson(np.exp(1 + X))
GROUP, AGE = np.arange(12) % 3, np.arange(12) % 2
PAIRS = _rng.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]], 8)
NEIGHBOURS = np.eye(4, k=1) + np.eye(4, k=-1)

MODELS = {}


def listed(build):
    MODELS[build.__name__] = build
    return build


def with_holes(values, *at):
    values = np.array(values, dtype=float)
    values[at] = np.nan
    return values


def line():
    return pm.Deterministic("mean", pm.Normal("a") + pm.Normal("b") * X)


# Regressions


@listed
def linear_with_residuals():
    y = pm.Normal("y", mean := line(), pm.HalfNormal("sd"), observed=Y)
    pm.Deterministic("residual", y - mean)


@listed
def design_matrix():
    mean = pm.Deterministic("mean", pm.Data("design", DESIGN) @ pm.Normal("b", shape=3))
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=mean, sigma=1, observed=pm.Data("seen", Y))


@listed
def logistic():
    pm.Bernoulli("y", logit_p=line(), observed=Y > 0.5)


@listed
def probit_seroprevalence():
    true = pm.Deterministic("true", pm.math.invprobit(line()))
    sensitivity, specificity = pm.Beta("sensitivity", 20, 2), pm.Beta("specificity", 50, 1)
    pm.Binomial("y", 20, true * sensitivity + (1 - true) * (1 - specificity), observed=COUNTS)


@listed
def catalytic():
    infected = pm.Deterministic("infected", 1 - pt.exp(-pm.Exponential("force", 5) * TIMES))
    pm.BetaBinomial("y", 10 * infected, 10 * (1 - infected), 15, observed=COUNTS)


@listed
def poisson_with_offset():
    pm.Poisson("y", pt.exp(line() + pt.log(pm.Data("people", TIMES))), observed=COUNTS)


@listed
def negative_binomial_with_seasons():
    wave = pm.HalfNormal("size") * pt.cos(2 * np.pi * (X - pm.Uniform("phase", 0, 1)))
    pm.NegativeBinomial("y", mu=pt.exp(1 + wave), alpha=pm.Exponential("k", 0.1), observed=COUNTS)


@listed
def ordinal():
    cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic("y", pm.Normal("b") * X, cuts, observed=GROUP)


@listed
def softmax_regression():
    p = pm.Deterministic("p", pt.special.softmax(DESIGN @ pm.Normal("b", shape=(3, 3)), axis=1))
    pm.Categorical("y", p, observed=GROUP)


@listed
def change_point():
    after = pm.math.sigmoid(10 * (X - pm.Uniform("day", -1, 1)))
    rates = pm.LogNormal("rates", shape=2)
    pm.Poisson("y", rates[0] * (1 - after) + rates[1] * after, observed=COUNTS)


@listed
def flat_priors_and_a_potential():
    a, sd = pm.Flat("a"), pm.HalfFlat("sd")
    y = pm.Normal("y", a, sd, observed=Y)
    pm.Potential("pull", -pt.log(sd) - 0.1 * (a - y.mean()) ** 2)


# Truncation and censoring


@listed
def censored_normal():
    pm.Censored("y", pm.Normal.dist(line(), 1), None, 1, observed=np.minimum(Y, 1))


@listed
def censored_survival():
    times = pm.Weibull.dist(pm.HalfNormal("shape", 2), pt.exp(1 + line()))
    pm.Censored("y", times, None, 4, observed=np.minimum(TIMES, 4))


@listed
def censored_counts():
    counts = pm.Poisson.dist(pm.Gamma("rate", 3, 1))
    pm.Censored("y", counts, 2, None, observed=np.maximum(COUNTS, 2))


@listed
def interval_censored():
    delay = pm.LogNormal.dist(pm.Normal("mu", 1), pm.HalfNormal("sd"))
    days = np.floor(TIMES) + 1
    pm.Potential("y", pm.math.logdiffexp(pm.logcdf(delay, days + 1), pm.logcdf(delay, days)))


@listed
def truncated_normal():
    pm.TruncatedNormal("y", line(), pm.HalfNormal("sd"), lower=-2, upper=3, observed=Y)


@listed
def truncated_delays():
    delay = pm.LogNormal.dist(pm.Normal("mu", 1), pm.HalfNormal("sd"))
    pm.Truncated("y", delay, upper=TIMES + 2, observed=TIMES)


@listed
def truncated_counts():
    pm.Truncated("y", pm.Poisson.dist(pm.Gamma("rate", 6, 2)), lower=1, observed=COUNTS + 1)


@listed
def truncated_prior_below_another():
    sd = pm.Truncated("sd", pm.Exponential.dist(pm.Gamma("rate", 4, 2)), lower=0.1, upper=5)
    pm.Normal("y", 0, sd, observed=Y)


@listed
def bounds_from_other_variables():
    x = pm.Normal("x", pm.Normal("centre"), 1, observed=Y)
    lower = pm.Uniform("lower", x.min(), x.max())
    pm.Normal("y", pm.Uniform("level", lower, 5), 1, observed=Y + 2)


# Mixtures


@listed
def normal_mixture():
    means = pm.Normal("means", [-1, 1], shape=2)
    pm.NormalMixture("y", pm.Dirichlet("w", [2, 2]), means, 0.7, observed=Y)


@listed
def mixture_of_two_families():
    parts = [pm.Exponential.dist(pm.Gamma("rate", 2, 2)), pm.LogNormal.dist(pm.Normal("mu"), 0.5)]
    share = pm.Beta("share", 2, 2)
    pm.Mixture("y", pt.stack([share, 1 - share]), parts, observed=TIMES)


@listed
def zero_inflated():
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 4, 2), pt.exp(line()), observed=COUNTS)


@listed
def hurdle():
    psi, mu = pm.Beta("psi", 4, 2), pm.Normal("mu")
    pm.HurdleLogNormal("y", psi=psi, mu=mu, sigma=1, observed=TIMES * AGE)


@listed
def mixture_by_hand():
    parts = pm.logp(pm.Normal.dist(pm.Normal("means", [-1, 1]), 1), Y[:, None])
    pm.Potential("y", pt.log(pt.exp(parts).sum(axis=1)))
    pm.Deterministic("share", pt.exp(parts[:, 0]) / pt.exp(parts).sum(axis=1))


# Imputation, and observed variables upstream


@listed
def imputed_outcome():
    pm.Normal("y", line(), 1, observed=with_holes(Y, [2, 7]))


@listed
def imputed_covariate():
    x = pm.Normal("x", pm.Normal("centre"), 1, observed=with_holes(X, [0, 5]))
    pm.Poisson("y", pt.exp(pm.Deterministic("effect", pm.Normal("b") * x)), observed=COUNTS)


@listed
def imputed_vectors():
    seen = with_holes(PAIRS, [0, 3], [1, 0])
    pm.MvNormal("y", pm.Normal("mu", shape=2), cov=[[1, 0.5], [0.5, 2]], observed=seen)


@listed
def deaths_among_cases():
    cases = pm.Poisson("cases", pm.Gamma("rate", 3, 1), observed=COUNTS)
    deaths = pm.Binomial("deaths", cases, pm.Beta("fatality", 1, 3), observed=COUNTS // 3)
    pm.Deterministic("survivors", (cases - deaths).sum() * pm.modelcontext(None)["rate"])


# Multivariate


@listed
def correlated_pairs():
    pm.modelcontext(None).add_coords({"row": range(8), "kind": ["a", "b"]})
    spread = pm.Exponential.dist(1, size=2)
    factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=spread)
    mu = pm.Normal("mu", dims="kind")
    pm.MvNormal("y", mu, chol=factor, observed=PAIRS, dims=("row", "kind"))


@listed
def multivariate_t():
    pm.MvStudentT("y", 5, mu=pm.Normal("mu", shape=2), scale=np.eye(2) + 0.3, observed=PAIRS)


@listed
def categorical():
    pm.Categorical("y", pm.Dirichlet("w", np.ones(3)), observed=GROUP)


@listed
def multinomial():
    pm.modelcontext(None).add_coords({"week": [1, 2], "variant": list("abc")})
    w = pm.Dirichlet("w", np.ones(3), dims=("week", "variant"))
    pm.Multinomial("y", 10, w, observed=[[1, 2, 7], [0, 5, 5]], dims=("week", "variant"))


@listed
def dirichlet_multinomial():
    pm.DirichletMultinomial("y", 10, pm.Gamma("a", 2, 1, shape=3), observed=[[1, 2, 7], [0, 5, 5]])


@listed
def zero_sum_effects():
    effect = pm.ZeroSumNormal("effect", pm.HalfNormal("sd"), shape=3)
    pm.Poisson("y", pt.exp(1 + effect[GROUP]), observed=COUNTS)


@listed
def sparse_neighbours():
    effect = pm.CAR("effect", np.zeros(4), sparse.csr_matrix(NEIGHBOURS), pm.Beta("rho", 2, 2), 1)
    pm.Poisson("y", pt.exp(effect), observed=COUNTS[:4])


@listed
def sparse_mobility():
    travel = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(np.eye(4) + 0.2 * NEIGHBOURS))
    mixed = pytensor.sparse.structured_dot(travel, pm.LogNormal("local", shape=(4, 1)))
    pm.Poisson("y", pm.Deterministic("mixed", mixed[:, 0]), observed=COUNTS[:4])


# Time series and scan


def scanned(step, start, **more):
    return pytensor.scan(step, outputs_info=[start], return_updates=False, **more)


@listed
def random_walk():
    walk = pm.GaussianRandomWalk("walk", 0, 0.3, init_dist=pm.Normal.dist(1), steps=11)
    pm.Poisson("y", pt.exp(walk), observed=COUNTS)


@listed
def observed_random_walk():
    pm.GaussianRandomWalk("y", pm.Normal("drift"), 1, init_dist=pm.Normal.dist(), observed=Y)


@listed
def autoregression():
    pm.AR("y", pm.Normal("rho", 0, 0.3, shape=1), sigma=1, init_dist=pm.Normal.dist(), observed=Y)


@listed
def logistic_growth_by_scan():
    def step(size, rate):
        return size + rate * size * (1 - size / 20)

    start, rate = pm.LogNormal("start", 0, 0.3), pm.Beta("rate", 2, 5)
    sizes = scanned(step, start, non_sequences=[rate], n_steps=12)
    pm.Poisson("y", pm.Deterministic("sizes", abs(sizes)), observed=COUNTS)


@listed
def walk_by_cumulative_sum():
    steps = pm.Normal("steps", shape=11) * pm.HalfNormal("sd", 0.3)
    level = pm.Deterministic("level", pt.concatenate([[1.0], steps]).cumsum())
    pm.Deterministic("peak", pt.argmax(level))
    pm.Deterministic("highest", level[pt.argmax(level)])
    pm.Poisson("y", pt.exp(level), observed=COUNTS)


# Gaussian processes


@listed
def hsgp():
    kernel = pm.HalfNormal("size") ** 2 * pm.gp.cov.Matern52(1, pm.InverseGamma("length", 5, 3))
    curve = pm.gp.HSGP(m=[6], c=1.5, cov_func=kernel).prior("curve", X[:, None])
    pm.Poisson("y", pt.exp(1 + curve), observed=COUNTS)


@listed
def marginal_gp():
    kernel = pm.gp.cov.ExpQuad(1, pm.InverseGamma("length", 5, 3))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X[:, None], Y, pm.HalfNormal("sd"))


# Indexing


@listed
def groups():
    pm.modelcontext(None).add_coords({"group": list("abc"), "day": range(12)})
    effect = pm.Normal("effect", pm.Normal("centre"), pm.HalfNormal("sd"), dims="group")
    pm.Normal("y", effect[pm.Data("of", GROUP, dims="day")], 1, observed=Y, dims="day")


@listed
def two_indices():
    cells = pm.Normal("cells", shape=(3, 2))
    pm.Deterministic("columns", cells[:, AGE])
    pm.Normal("y", pm.Deterministic("mean", cells[GROUP, pm.Data("age", AGE)]), 1, observed=Y)


@listed
def masks_and_totals():
    rates = pm.Gamma("rates", 2, 1, shape=12)
    totals = pm.Deterministic("totals", pt.zeros(3)[GROUP].inc(rates))
    pm.Poisson("y", totals, observed=[9, 7, 12])
    pm.Normal("z", pt.set_subtensor(rates[AGE == 0], 0.0)[::-1], 1, observed=Y)


# Whatever else PyMC allows


@listed
def branch():
    a = pm.Normal("a")
    pm.Normal("y", pm.Deterministic("mean", pytensor.ifelse(a > 0, a, 2 * a)), observed=Y)


@listed
def custom_density():
    pm.CustomDist(
        "y",
        pm.Normal("mu"),
        logp=lambda value, mu: pm.logp(
            pm.Censored.dist(pm.Normal.dist(mu + 0 * Y), None, 1), value
        ),
        random=lambda mu, rng, size: np.minimum(rng.normal(mu, size=size), 1),
        observed=np.minimum(Y, 1),
    )


@listed
def derived_density():
    def shifted(shift, size):
        return shift + pt.exp(pm.Normal.dist(size=size))

    pm.CustomDist("y", pm.Uniform("shift", -1, 0), dist=shifted, observed=TIMES)


@listed
def own_gradient():
    x = pt.scalar()
    doubled = OpFromGraph([x], [2 * x], lop_overrides=lambda inputs, outputs, seeds: [2 * seeds[0]])
    pm.Normal("y", doubled(pm.Normal("a")), observed=Y)


@listed
def nested_models():
    with pm.Model("north"):
        north = pm.Normal("y", pm.Normal("mu"), observed=Y)
    with pm.Model("south"):
        pm.Laplace("y", pm.Cauchy("mu", north.mean(), 1), 1, observed=Y)


@listed
def labelled_dimensions():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords({"day": range(12), "place": ["a", "b"]})
    level, slope = pmd.Normal("level", dims="place"), pmd.HalfNormal("slope")
    mean = pmd.Deterministic("mean", level + slope * pmd.Data("x", X, dims="day"))
    seen = pmd.as_xtensor(np.stack([Y, -Y]), dims=("place", "day"))
    pmd.Normal("y", mean, 1, observed=seen, dims=("place", "day"))
