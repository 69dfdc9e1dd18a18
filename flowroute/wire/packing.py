"""Compression of single blocks. Each stands alone, so it can travel on any link in any order."""

import zstandard

from flowroute.wire.frames import ProtocolError


class Packer:
    """Not for use by two threads at once."""

    def __init__(self) -> None:
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._decompressor = zstandard.ZstdDecompressor()

    def pack(self, data: bytes) -> bytes:
        return self._compressor.compress(data)

    def unpack(self, packed: bytes, length: int) -> bytes:
        """Allocates no more than the stated length, which the session has bounded."""
        try:
            # `decompress` allocates what the block's own header claims, so that is checked first.
            if zstandard.frame_content_size(packed) != length:
                raise ProtocolError("a compressed block does not have the length that it states")
            return self._decompressor.decompress(packed)
        except zstandard.ZstdError as error:
            raise ProtocolError(f"a compressed block is damaged: {error}") from None
