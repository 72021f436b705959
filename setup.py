"""Builds the C in native/ into the wpp_native package."""

import os
import re
import shlex
import subprocess
from pathlib import Path

from cffi import FFI
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

NATIVE = Path("native")
WARNINGS = ["-std=gnu11", "-Wall", "-Wextra", "-Wshadow"] + ["-Werror"] * ("WPP_WERROR" in os.environ)

# Python sees what the api.h of each folder declares.
MODULES = {
    "process": ["tracer", "files"],
    "storage": ["device", "store", "firmware", "check"],
}

# These run where there is no C library, so the user's CFLAGS do not apply to them.
FREESTANDING = {"init": "_start", "restorer": "restorer_main"}
FREESTANDING_FLAGS = [
    *["-Os", "-fPIE", "-ffreestanding", "-fno-builtin", "-fno-stack-protector", "-fno-jump-tables"],
    *["-fno-asynchronous-unwind-tables", "-mgeneral-regs-only", "-nostdlib", "-static", "-s"],
    "-Wl,-z,noexecstack",
]


def files(folders: list[str], pattern: str) -> list[str]:
    return [str(path) for folder in folders for path in sorted((NATIVE / folder).glob(pattern))]


def write_bindings(module: str, target: Path) -> None:
    headers = files(MODULES[module], "api.h")
    ffi = FFI()
    for header in headers:
        # cffi reads declarations and integer constants, and no other directive.
        ffi.cdef(re.sub(r"(?m)^#(?!define \w+ \w+).*$", "", Path(header).read_text()))
    includes = "".join(f'#include "{Path(header).relative_to(NATIVE)}"\n' for header in headers)
    ffi.set_source(f"wpp_native.{module}", includes, compiler_verbose=False)
    target.parent.mkdir(parents=True, exist_ok=True)
    ffi.emit_c_code(str(target))


class BuildNative(build_ext):
    def build_extension(self, ext: Extension) -> None:
        module = ext.name.rpartition(".")[2]
        bindings = Path(self.build_temp, f"{module}_bindings.c")
        write_bindings(module, bindings)
        sources, ext.sources = ext.sources, [*ext.sources, str(bindings)]
        super().build_extension(ext)
        ext.sources = sources

    def run(self) -> None:
        super().run()
        package = Path(self.get_ext_fullpath("wpp_native.process")).parent
        compiler = shlex.split(os.environ.get("CC", "cc"))
        for name, entry in FREESTANDING.items():
            flags = [*WARNINGS, *FREESTANDING_FLAGS, f"-I{NATIVE}", f"-Wl,-e,{entry}"]
            output = package / f"wpp-{name}"
            subprocess.run([*compiler, *flags, "-o", output, *files([name], "*.c")], check=True)


setup(
    cmdclass={"build_ext": BuildNative},
    ext_modules=[
        Extension(
            f"wpp_native.{module}",
            sources=files(folders, "*.c"),
            depends=[str(path) for path in NATIVE.rglob("*.h")],
            include_dirs=[str(NATIVE)],
            define_macros=[("_GNU_SOURCE", "1")],
            extra_compile_args=[*WARNINGS, "-O2", "-pthread", "-fvisibility=hidden"],
            extra_link_args=["-pthread"],
        )
        for module, folders in MODULES.items()
    ],
)
