# The public names, for type checkers and editors. __init__.py loads each on first use.

from ecg_edge.alarm_settings import AlarmSettings as AlarmSettings
from ecg_edge.analysis import analyze as analyze
from ecg_edge.analyzer import Analyzer as Analyzer
from ecg_edge.dsp import denoise as denoise
from ecg_edge.dsp import detect_beats as detect_beats
from ecg_edge.errors import EcgEdgeError as EcgEdgeError
from ecg_edge.errors import InputError as InputError
from ecg_edge.readers import Recording as Recording
from ecg_edge.readers import read as read
from ecg_edge.results import Analysis as Analysis
from ecg_edge.results import Beats as Beats
from ecg_edge.results import Episode as Episode
from ecg_edge.results import Intervals as Intervals
from ecg_edge.waves.delineation import Waves as Waves
from ecg_edge.waves.delineation import delineate as delineate

__version__: str
