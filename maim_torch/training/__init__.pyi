from .alphabet import AlphabetTraining as AlphabetTraining
from .config import TrainConfig as TrainConfig
from .module import SelectorTraining as SelectorTraining
from .run import train as train
