"""The names for writing a factory or a forecaster of your own; see docs/architecture.md."""

from epibayes.compiling.graphs import as_data as as_data
from epibayes.data.counts import as_counts as as_counts
from epibayes.dynamics.noise import scatter as scatter
from epibayes.models import observation as observation
from epibayes.models.blueprint import Blueprint as Blueprint
from epibayes.models.blueprint import Quantity as Quantity
from epibayes.models.blueprint import Sampling as Sampling
from epibayes.models.blueprint import Simulator as Simulator
from epibayes.models.blueprint import start_model as start_model
from epibayes.models.components.projection import Future as Future
from epibayes.models.components.random_walk import RandomWalk as RandomWalk
from epibayes.models.components.reporting import Reporting as Reporting
from epibayes.models.parameters import Parameter as Parameter
from epibayes.models.parameters import declare as declare
from epibayes.models.parameters import with_priors as with_priors
from epibayes.models.registry import factory as factory
from epibayes.models.reporter import Curve as Curve
from epibayes.models.reporter import Reporter as Reporter
from epibayes.models.traits import Traits as Traits
from epibayes.report.verdict import Finding as Finding
from epibayes.workflows.forecasts.forecasters import Forecast as Forecast
from epibayes.workflows.forecasts.forecasters import Forecaster as Forecaster
