"""The CRC-32 of bytes that are spread over ranks."""

import zlib

import numpy as np

# Polynomials over GF(2) are held as zlib holds them, with the constant term in the highest bit.
_MODULUS, _ONE = 0xEDB88320, 1 << 31


def crc32_share(piece: np.ndarray, bytes_after: int) -> int:
    """What a piece adds to the checksum of the whole, which is the XOR of all the shares."""
    share, power = zlib.crc32(piece.data), _ONE >> 8
    while bytes_after:  # multiply by x⁸ for each byte, by repeated squaring
        if bytes_after & 1:
            share = _product(share, power)
        power, bytes_after = _product(power, power), bytes_after >> 1
    return share


def _product(first: int, second: int) -> int:
    product = 0
    for degree in range(32):
        if first & (_ONE >> degree):
            product ^= second
        second = (second >> 1) ^ (_MODULUS if second & 1 else 0)
    return product
