# The public names. Type checkers read this file, and so does `__init__.py`.
from .checkpoint import load as load
from .detection.limits.band import Deviations as Deviations, OutOfFold as OutOfFold
from .detection.limits.base import (
    HeldOut as HeldOut,
    KernelDensity as KernelDensity,
    Parametric as Parametric,
    TrainingPercentile as TrainingPercentile,
)
from .detection.limits.cross_validated import CrossValidated as CrossValidated
from .detection.limits.forward import Forward as Forward
from .detection.region import ConfidenceRegion as ConfidenceRegion
from .detection.rules import Persistence as Persistence
from .detection.statistics.band import Band as Band
from .detection.statistics.control_charts.bank import Bank as Bank
from .detection.statistics.control_charts.charts import Cusum as Cusum, Ewma as Ewma, Shewhart as Shewhart
from .detection.statistics.distance.statistic import Distance as Distance
from .detection.statistics.fusion import FusedQ as FusedQ, FusedT2 as FusedT2
from .detection.statistics.member import Member as Member
from .detection.statistics.q import Q as Q
from .detection.statistics.t2 import T2 as T2
from .detection.statistics.tracking.statistic import Tracking as Tracking
from .detection.statistics.windows.detectors import Energy as Energy, Growth as Growth, Subspace as Subspace
from .detection.statistics.windows.growth_fusion import GrowthFusion as GrowthFusion
from .errors import (
    CheckpointError as CheckpointError,
    ConfigError as ConfigError,
    DataError as DataError,
    NbtorchError as NbtorchError,
    NbtorchWarning as NbtorchWarning,
    NotFittedError as NotFittedError,
    OutputError as OutputError,
    TrainingError as TrainingError,
)
from .forecasting.backtest import Backtest as Backtest
from .forecasting.forecaster import Forecaster as Forecaster
from .forecasting.soft_sensor import SoftSensor as SoftSensor
from .identification.identify import identify_model as identify_model
from .identification.result import Identification as Identification
from .models.approximators.grnn import GRNN as GRNN
from .models.approximators.linear import Linear as Linear
from .models.approximators.mlp import MLP as MLP
from .models.approximators.prbfn import PRBFN as PRBFN
from .models.approximators.rbfn import RBFN as RBFN
from .models.data_module import HealthyDataModule as HealthyDataModule
from .models.dynamic.neuro_wavelet import NeuroWavelet as NeuroWavelet
from .models.dynamic.structures import (
    ARMAX as ARMAX,
    ARX as ARX,
    FIR as FIR,
    NARMAX as NARMAX,
    NARX as NARX,
    NFIR as NFIR,
    NOE as NOE,
    OE as OE,
)
from .models.from_inputs import FromInputs as FromInputs
from .models.latent.autoencoder import Autoencoder as Autoencoder
from .models.latent.distributed_vae import DistributedVAE as DistributedVAE
from .models.latent.pca import PCA as PCA
from .models.latent.vae import VAE as VAE
from .models.normal_behaviour import NormalBehaviour as NormalBehaviour
from .models.sequence.model import SequenceModel as SequenceModel
from .models.two_views.model import TwoViews as TwoViews
from .models.wavelet.network import (
    WaveletAutoregression as WaveletAutoregression,
    WaveletNetwork as WaveletNetwork,
)
from .models.wiener.model import Wiener as Wiener
from .monitoring.monitor import Monitor as Monitor
from .monitoring.result import Detection as Detection
from .monitoring.stream import Stream as Stream
from .operations.adaptation.adaptation import Adaptation as Adaptation
from .operations.evaluation import evaluate as evaluate
from .operations.export.monitor_graph import export_onnx as export_onnx
from .operations.fleet.engines import LocalEngine as LocalEngine, RayEngine as RayEngine
from .operations.fleet.fleet import Fleet as Fleet
from .operations.live.watcher import Watcher as Watcher
from .operations.patterns import Patterns as Patterns
from .operations.plant.plant import Plant as Plant
from .optim.delta_bar_delta import DeltaBarDelta as DeltaBarDelta
from .optim.genetic import Genetic as Genetic
from .optim.levenberg_marquardt import LevenbergMarquardt as LevenbergMarquardt
from .optim.lmqn import LMQN1 as LMQN1
from .reading.table import read_table as read_table
from .signals.running import Running as Running
from .training.callbacks import TrendStopping as TrendStopping
from .training.training import Training as Training

__version__: str
