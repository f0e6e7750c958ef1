"""A small file system that a test can really fill."""

import errno
import subprocess

from tests.support.needs import need_program, need_root


class SmallDisk:
    def __init__(self, path, size="4m"):
        self.path, self._size = path, size

    def __enter__(self):
        need_root()
        self.path.mkdir()
        mount = [need_program("mount"), "-t", "tmpfs", "-o", f"size={self._size}", "tmpfs"]
        subprocess.run([*mount, self.path], check=True)
        return self

    def __exit__(self, *_):
        subprocess.run([need_program("umount"), "--lazy", self.path], check=True)

    def fill(self):
        with open(self.path / "ballast", "ab", buffering=0) as file:
            try:
                while True:
                    file.write(bytes(4096))
            except OSError as error:
                assert error.errno == errno.ENOSPC

    def make_read_only(self):
        subprocess.run([need_program("mount"), "-o", "remount,ro", self.path], check=True)

    def free(self):
        (self.path / "ballast").unlink()
