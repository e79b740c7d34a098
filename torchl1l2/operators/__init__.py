"""What A can be. Operators map `(..., n)` to `(..., m)`; images are flattened row by row."""

from . import _arithmetic  # noqa: F401  (gives Operator its + and *)
from ._base import Operator
from ._coils import MultiCoil
from ._convert import as_operator
from ._convolution import Convolution
from ._dct import DCT
from ._dense import Dense
from ._diagonal import Diagonal, Identity
from ._dictionary import ConvolutionalDictionary
from ._frame import UndecimatedWavelet
from ._functions import Functions
from ._gradient import Gradient
from ._sampling import FFT, Mask
from ._sparse import Sparse
from ._stack import BlockDiagonal, HStack, VStack
from ._wavelet import Wavelet

__all__ = [
    "DCT",
    "FFT",
    "BlockDiagonal",
    "Convolution",
    "ConvolutionalDictionary",
    "Dense",
    "Diagonal",
    "Functions",
    "Gradient",
    "HStack",
    "Identity",
    "Mask",
    "MultiCoil",
    "Operator",
    "Sparse",
    "UndecimatedWavelet",
    "VStack",
    "Wavelet",
    "as_operator",
]
