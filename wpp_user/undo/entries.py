"""What an undo log holds. The tags and the order of the fields are part of the store format."""

from __future__ import annotations

import msgspec

from wpp_user.state.files.record import Extents

# How much of a file a step can put back. Each level includes the attributes.
ATTRIBUTES, LENGTH, CONTENTS = 1, 2, 3
Level = int


class User(msgspec.Struct, array_like=True, frozen=True):
    """With whose rights a change was made, if root supervises a thread that is not root's."""

    uid: int
    gid: int
    groups: list[int]


class Node(msgspec.Struct, array_like=True):
    """A file of any kind as it was. Times are in nanoseconds."""

    mode: int
    uid: int
    gid: int
    inode: int
    born: int  # 0 where the file system does not tell.
    size: int
    accessed: int
    modified: int
    attributes: dict[bytes, bytes]
    target: bytes  # Of a symbolic link.
    device: int  # Of a device node.


class Layer(msgspec.Struct, array_like=True, frozen=True):
    """A file in the undo directory, with the blocks that differ from the layers below it."""

    name: bytes
    size: int  # Of the original at that time. Lower layers count only up to it.
    extents: Extents | None  # Stored one after the other. None for a reflink of the whole file.


class Copy(msgspec.Struct, array_like=True):
    """A file's bytes: in the log itself, in layers, or in a space of the generation."""

    inline: bytes = b""
    layers: list[Layer] = []  # Lowest first.
    digest: int | None = None  # Of what the layers add up to.
    space: int = 0


class Tagged(msgspec.Struct, array_like=True):
    pass


class Header(Tagged, tag="header"):
    newest: int  # The newest generation when the log began, counting the one that began it.
    time: int
    host: str
    boot: bytes
    inode: int  # Of the undo directory. In a copy of the store, inode numbers and ctimes mean nothing.
    previous_length: int  # How much of the log before it was durable.


class Step(Tagged):
    """A change that can be undone. It is logged before the call, which may then never have happened."""

    path: bytes
    user: User | None


class Created(Step, tag="created"):
    """Nothing had that name. This stands for whatever the job puts there until its next save."""

    link_to: int = 0  # The inode, if it is a new name for an old file.


class Removed(Step, tag="removed"):
    """The file loses that name. Like `Created`, this stands for whatever the job puts there afterwards."""

    node: Node
    kept: bytes = b""  # A hard link in the undo directory,
    twin: bytes = b""  # or another name that it has,
    copy: Copy | None = None  # or its bytes.
    temporary: bool = False  # Then the generation has it too.


class Moved(Step, tag="moved"):
    to: bytes
    inode: int
    is_directory: bool
    exchanged_for: int = 0  # The inode that was at `to`, if the two change places.


class Changed(Step, tag="changed"):
    node: Node
    level: Level
    copy: Copy | None = None
    samples: int | None = None  # With LENGTH: a checksum of a few blocks, if they could be read.
    appends: bool = False  # The job can only append to it.
    stream: bool = False  # It is the job's standard output or error.
    temporary: bool = False  # The job made it in a directory for temporary files.
    held: bool = False  # It was open when the job went on.
    volatile: bool = False  # A restore makes it again by itself, since a reboot removes it.


class Held(Tagged, tag="held"):
    """The files that the job could write to with no further call, when it went on from a generation."""

    position: int  # That generation's.
    restored: bool
    files: list[Changed]


class Cancelled(Tagged, tag="cancelled"):
    """The call of these steps has failed. They count from 0 in this log."""

    indexes: list[int]


class Vacated(Tagged, tag="vacated"):
    """The job left nothing at the path. What is made there after `time` is another program's."""

    path: bytes
    time: int


class Foreign(Tagged, tag="foreign"):
    """Another program has written to this file, or put it in the place of one of the job's."""

    inode: int
    born: int


class Unflushed(Tagged, tag="unflushed"):
    """Until the next `Flushed`, names made below this new directory may reach the disk before their steps."""

    path: bytes
    user: User | None
    time: int


class Flushed(Tagged, tag="flushed"):
    pass


class Traits(Tagged, tag="traits"):
    flags: int


class Rewinding(Tagged, tag="rewinding"):
    """A rewind has begun. Generations whose position is past `first` are ahead of the files from now on."""

    first: int


class Undone(Tagged, tag="undone"):
    """Everything from that entry of that log up to here is undone, durably."""

    log: int
    index: int
    is_last: bool  # The rewind is over.


AnyStep = Created | Removed | Moved | Changed
Entry = (
    AnyStep
    | Header
    | Held
    | Cancelled
    | Vacated
    | Foreign
    | Unflushed
    | Flushed
    | Traits
    | Rewinding
    | Undone
)


def is_change(entry: Entry) -> bool:
    return (
        not all(file.stream for file in entry.files) if isinstance(entry, Held) else isinstance(entry, Step)
    )


def stored_names(entry: Entry) -> list[bytes]:
    """The files in the undo directory that the entry needs."""
    if isinstance(entry, Held):
        return [name for file in entry.files for name in stored_names(file)]
    if isinstance(entry, Removed) and entry.kept:
        return [entry.kept]
    if isinstance(entry, Removed | Changed) and entry.copy:
        return [layer.name for layer in entry.copy.layers]
    return []
