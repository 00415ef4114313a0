"""Enough of an NFS version 3 client (RFC 1813) to keep file handles, which libnfs's tools do not show."""

import socket
import struct
import threading

from .shell import PATIENCE_SECONDS, Failed

NFS, MOUNT = 100003, 100005
MNT, LOOKUP, READ, WRITE, CREATE, MKDIR = 1, 3, 6, 7, 8, 9
AUTH_UNIX, GUARDED, FILE_SYNC = 1, 1, 2
LAST_FRAGMENT = 1 << 31
ATTRIBUTES_BYTES = 84
MAX_TRANSFER = 1 << 20


def words(*numbers: int) -> bytes:
    return struct.pack(f">{len(numbers)}I", *numbers)


def opaque(data: bytes) -> bytes:
    return words(len(data)) + data + bytes(-len(data) % 4)


# User and group 0, from a machine with no name, and no verifier.
CREDENTIALS = words(AUTH_UNIX) + opaque(words(0, 0, 0, 0, 0)) + words(0, 0)
# Sets the mode, and no owner, group, size or times.
NEW_ATTRIBUTES = words(1, 0o755, 0, 0, 0, 0, 0)


class Reply:
    def __init__(self, data: bytes) -> None:
        self.rest = data

    def take(self, length: int) -> bytes:
        taken, self.rest = self.rest[:length], self.rest[length + -length % 4 :]
        return taken

    def word(self) -> int:
        return int.from_bytes(self.take(4))

    def opaque(self) -> bytes:
        return self.take(self.word())


class Mount:
    """One connection, which is never made again. Threads take turns on it."""

    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=PATIENCE_SECONDS)
        self.replies = self.socket.makefile("rb")
        self.turn, self.calls = threading.Lock(), 0

    def close(self) -> None:
        self.replies.close()
        self.socket.close()

    def call(self, procedure: int, arguments: bytes, program: int = NFS) -> Reply:
        """What follows the status of a call that has succeeded."""
        with self.turn:
            self.calls += 1
            request = words(self.calls, 0, 2, program, 3, procedure) + CREDENTIALS + arguments
            self.socket.sendall(words(LAST_FRAGMENT | len(request)) + request)
            reply = Reply(self.replies.read(int.from_bytes(self.replies.read(4)) & ~LAST_FRAGMENT))
            # An accepted reply to this call, with no verifier, and NFS3_OK.
            if (head := reply.take(28)) != words(self.calls, 1, 0, 0, 0, 0, 0):
                raise Failed(f"NFS procedure {procedure} was answered with {head.hex(' ', 4)}")
        return reply

    def root(self) -> bytes:
        return self.call(MNT, opaque(b"/"), MOUNT).opaque()

    def lookup(self, directory: bytes, name: str) -> bytes:
        return self.call(LOOKUP, opaque(directory) + opaque(name.encode())).opaque()

    def make_directory(self, parent: bytes, name: str) -> bytes:
        self.call(MKDIR, opaque(parent) + opaque(name.encode()) + NEW_ATTRIBUTES)
        return self.lookup(parent, name)

    def create(self, directory: bytes, name: str) -> bytes:
        self.call(CREATE, opaque(directory) + opaque(name.encode()) + words(GUARDED) + NEW_ATTRIBUTES)
        return self.lookup(directory, name)

    def write(self, file: bytes, offset: int, data: bytes) -> None:
        self.call(WRITE, opaque(file) + words(0, offset, len(data), FILE_SYNC) + opaque(data))

    def read(self, file: bytes) -> bytes:
        """A whole file of up to `MAX_TRANSFER` bytes."""
        reply = self.call(READ, opaque(file) + words(0, 0, MAX_TRANSFER))
        reply.take(ATTRIBUTES_BYTES * reply.word())
        reply.take(8)  # The count, and whether the file ends here.
        return reply.opaque()
